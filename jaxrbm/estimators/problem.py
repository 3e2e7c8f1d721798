"""A model and a function f, checked and made ready to sample."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.execution.tasks import Draws, Source, Tally
from jaxrbm.model import linear
from jaxrbm.model.rbm import RBM
from jaxrbm.paths import dynamics, noise, observable
from jaxrbm.paths.blocks import Inputs
from jaxrbm.paths.observable import Observable

_evaluate = jax.jit(Observable.__call__)
_margins = jax.jit(Observable.margins)


class Problem:
    """E f(Y) for one model and seed. A subclass may track more outputs than f has."""

    least_samples = 32
    chains_per_sample = 1
    lcp_gain = 1.0  # how much more an LCP error moves the outputs than it moves a mean

    def __init__(self, model: RBM, f: Callable[..., Any] | None, seed: Any, params: Any = None):
        self.model, self.scales = model, model._scales
        self.words = np.asarray(noise.seed_words(seed))
        self.is_identity = f is None
        self.observable = observable.trace(f, model.dim, model.dtype, params)
        self.is_event = not self.is_identity and (
            self.observable.program.output.dtype == bool or self.observable.program.comparison() is not None
        )
        if f is not None:
            # Only at 0, where every path starts, can f be tried without leaving the model's range.
            check_values(self.evaluate(np.zeros((model.dim, 1))), "at y = 0", infinite=True)

    @functools.cached_property
    def dynamics(self) -> dynamics.Dynamics:
        return dynamics.prepare(self.model)

    @functools.cached_property
    def spill(self) -> linear.Solver:
        """Multiplies by Q^T on the host."""
        return linear.multiplier(self.dynamics.spill)

    @property
    def outputs(self) -> int:
        return self.observable.size

    @property
    def width(self) -> int:
        """Samples in a task: what fills a core's cache. It depends on d alone, and so does the answer."""
        d = self.model.dim
        return 256 if d <= 4 else 128 if d <= 16 else 64 if d <= 64 else 32 if d <= 2000 else 16

    @property
    def normals(self) -> int:
        """Gaussians that a step of one path uses."""
        return self.dynamics.factor.shape[1]

    def source(self, low: np.ndarray, high: np.ndarray, width: int, controlled: bool = False) -> Source:
        inverse = dynamics.inverse_reflection(self.dynamics.spill) if controlled else None
        inputs = Inputs(self.dynamics, self.observable, inverse)
        return Source(inputs, np.stack([low, high]), self.words, width, self.model)

    def evaluate(self, states: np.ndarray, softness: float = 1.0) -> np.ndarray:
        """f at the columns of `states`."""
        dtype = self.model.dtype
        return np.asarray(_evaluate(self.observable, states.astype(dtype), np.asarray(softness, dtype)), float)

    def typical_states(self, count: int) -> np.ndarray:
        """Seeded states of about the size that the model visits."""
        return self.scales.sizes[:, None] * np.random.default_rng(0).exponential(size=(self.model.dim, count))

    def samples(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """Independent samples of shape (2, outputs, n), and the size of each output in each."""
        check_values(draws.values[0], "on a simulated path")
        return draws.values, draws.sums.get("size", np.abs(draws.values[0]))

    def tally(self, draws: Draws) -> Tally:
        """Power sums of the samples' values, and of how much each exceeds its earlier window."""
        (value, early), size = self.samples(draws)
        late, square = value - early, value * value
        terms = {"x": value, "x2": square, "x3": square * value, "abs": np.abs(value), "hits": value != 0}
        terms |= {"late": late, "late2": late * late, "size": size}
        tally = {name: term.sum(axis=-1, dtype=float) for name, term in terms.items()}
        missing = draws.sums["missing"].sum(axis=-1) / self.chains_per_sample
        return tally | {"n": value.shape[-1], "missing": missing}

    def tolerance(self, rtol: float, atol: Any, value: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The half-width that each output may have."""
        return np.broadcast_to(atol, self.observable.shape).ravel() + rtol * np.abs(value)

    def zero_tolerance(self, rtol: float, zero: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The half-width at which to leave the outputs that cannot be told from 0."""
        return np.where(zero, rtol * size / 2, 0)

    def name(self, output: int) -> str:
        shape = self.observable.shape
        return f"output {list(map(int, np.unravel_index(output, shape)))}" if shape else "the estimate"

    def smooth(self) -> None:
        """If f is a comparison, replace it by a smooth step, which has a derivative."""
        if self.observable.program.comparison() is not None:
            margins = _margins(self.observable, self.typical_states(64).astype(self.model.dtype))
            spread = np.asarray(margins, float).std(axis=1)
            width = np.where(spread > 0, spread, 1).astype(self.model.dtype)
            self.observable = dataclasses.replace(self.observable, width=width)

    def size(self, value: np.ndarray, mean_size: np.ndarray) -> np.ndarray:
        """The magnitude that relative errors of the scheme act on."""
        return np.maximum(np.abs(value), mean_size)

    def unseen_jump(self, value: np.ndarray) -> np.ndarray:
        """How far an output that has never varied is assumed able to move."""
        if self.is_identity:
            pinned = dynamics.is_pinned(self.scales.variance, np.asarray(self.model.drift))
            return np.where(pinned, 0, self.scales.sizes)
        return np.maximum(np.abs(value), 1)

    @property
    def limits(self) -> tuple[Any, Any]:
        """Bounds that the outputs obey by their nature."""
        return (0, 1) if self.is_event else (0, np.inf) if self.is_identity else (-np.inf, np.inf)

    def fingerprint(self, *settings: Any) -> str:
        """Identifies the job, for a checkpoint."""
        parts: list[Any] = [self.words, repr(settings), str(self.model.dtype)]
        for name in self.model._fields:
            matrix = getattr(self.model, name)
            parts += [name, type(matrix).__name__ if dataclasses.is_dataclass(matrix) else ""]
            parts += [repr(getattr(matrix, "pattern", "")), *jax.tree.leaves(matrix)]
        return digest(*parts, *self.observable.outline())


def digest(*parts: Any) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part.encode() if isinstance(part, str) else np.ascontiguousarray(part).tobytes())
        hashed.update(b"|")
    return hashed.hexdigest()


def check_values(values: np.ndarray, where: str, infinite: bool = False) -> None:
    """Refuse NaN, and infinity unless it is allowed, in values of shape (outputs, samples)."""
    bad = np.isnan(values) if infinite else ~np.isfinite(values)
    if bad.any():
        output = int(np.argwhere(bad)[0, 0])
        kind = "NaN" if np.isnan(values[output]).any() else "infinity or NaN"
        raise InputError(
            f"f gives {kind} {where}, in output {output}. It must be finite for every y >= 0, the boundary included."
        )


def slopes(problem: Problem) -> np.ndarray | None:
    """The mean Jacobian of f over typical states, or None where it is zero, too large or undefined."""
    if problem.is_event or problem.outputs * problem.model.dim > 4_000_000:
        return None
    try:
        jacobian = np.asarray(_mean_jacobian(problem.observable, problem.typical_states(8).astype(problem.model.dtype)))
    except (TypeError, ValueError, NotImplementedError):  # f has no derivative rule
        return None
    jacobian = np.where(np.isfinite(jacobian), jacobian, 0).astype(float)
    return jacobian if jacobian.any() else None


@jax.jit
def _mean_jacobian(f: Observable, states: jax.Array) -> jax.Array:
    d = states.shape[0]
    jacobian = jax.jacfwd if d <= f.size else jax.jacrev
    return jacobian(lambda shift: f(states + shift[:, None], 1.0).mean(axis=1))(jnp.zeros(d, states.dtype))
