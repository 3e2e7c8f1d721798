"""A model and a function f, checked and made ready to sample."""

import dataclasses
import functools
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrbm.errors import InputError
from jaxrbm.estimators.pilot import Pilot
from jaxrbm.estimators.sweep_counts import damped
from jaxrbm.execution.batch import Draws, Sampler
from jaxrbm.execution.devices import device_plan, quick_jit
from jaxrbm.execution.tally import Tally
from jaxrbm.functions import observable
from jaxrbm.functions.observable import Observable
from jaxrbm.functions.probes import identity_of
from jaxrbm.identity import Identity, digest
from jaxrbm.model.matrices import LowRank, Matrix
from jaxrbm.model.rbm import RBM, faces_of, needs_pilot, scales_of, stability_of
from jaxrbm.model.scales import Scales
from jaxrbm.paths import dynamics, noise
from jaxrbm.paths.blocks import Inputs
from jaxrbm.paths.order import FEW_FACES, Order, Tour, flow_tour, order_of, order_pays
from jaxrbm.shapes import Columns, PerOutput, PerStation, PyTree, States, UserFunction, WhichOutputs

_BLOWN_UP = 1e9  # times the largest usual state
_MOST_SLOPES = 4_000_000  # entries of f's Jacobian, beyond which control variates cost more than they save

_evaluate = quick_jit(Observable.__call__)
_margins = quick_jit(Observable.margins)


class Tolerance(NamedTuple):
    """An output's half-width may be `atol + rtol * |value|`. Each is one number, or has the shape of f."""

    rtol: np.ndarray
    atol: np.ndarray

    def plain(self) -> tuple[PyTree, PyTree]:
        """Both as floats or lists."""
        return self.rtol.tolist(), self.atol.tolist()


class Problem:
    """E f(Y) for one model and seed. A subclass may track more outputs than f has.

    Attributes:
        least_samples: the fewest from which a level's variance is trusted.
        group: the paths whose mean is one sample.
        lcp_gain: how much more an error of the LCP moves the outputs than it moves a mean.
        differentiated: whether derivatives will be taken along these paths.
    """

    least_samples = 16
    group = 1
    lcp_gain = 1.0
    differentiated = False

    def __init__(self, model: RBM, f: UserFunction | None, seed: noise.SeedLike, params: PyTree = None):
        self.model, self.stability = model, stability_of(model)
        self.seed = noise.host_seed(seed)
        self.plan = device_plan()
        self.f, self.is_identity = f, f is None
        self.observable = observable.trace(f, model.dim, model.dtype, params, faces=faces_of(model))
        self.is_event = self.observable.dtype == bool or self.observable.has_margin
        if f is not None:
            # Only at 0, where every path starts, can f be tried without leaving the model's range.
            check_values(self.evaluate(np.zeros((model.dim, 1))), "at y = 0", infinite=True)
        if self.observable.faces:
            self._check_linear_in_pushes()

    def _check_linear_in_pushes(self) -> None:
        """A push is a burst over no time, so only what is linear in its rate has a limit as the step shrinks."""
        d, faces, dtype = self.model.dim, self.observable.faces, self.model.dtype
        rates = np.outer(1 + np.arange(faces) / faces, [0, 1, 2, 100]).astype(dtype)
        values = np.asarray(_evaluate(self.observable, np.ones((d, 4), dtype), np.ones((), dtype), rates), float)
        slopes = (values[:, 1:] - values[:, :1]) / [1, 2, 100]
        if self.is_event or np.any(np.ptp(slopes, axis=1) > 1e-4 * np.abs(values[:, :2]).max(axis=1)):
            raise InputError("f must be linear in pushes, whose rates have a long-run mean and no distribution")

    @functools.cached_property
    def scales(self) -> Scales:
        if not needs_pilot(self.model):
            return scales_of(self.model)
        host, states = jax.device_get(self.dynamics), Problem(self.model, None, noise.fold(self.seed, 0))

        def drift(y: Columns) -> Columns:
            return host.drift[:, None] + 0 * y if host.steering is None else self.evaluate(y, host.steering)

        check_values(drift(np.zeros((self.model.dim, 1))), "at y = 0", name="drift")
        upper = np.full(self.model.dim, np.inf) if self.model.upper is None else np.asarray(self.model.upper, float)
        sampler = functools.partial(states.sampler, ordered=states.wants_order, controlled=True)
        return Pilot(sampler, drift, np.asarray(host.variance, float), upper, self.stability.solve).scales()

    @property
    def is_monotone(self) -> bool:
        """Whether a higher start surely gives a higher path, and the LCP's iterations surely converge."""
        return self.stability.kind is None and self.model.upper is None and self.model.steering is None

    @functools.cached_property
    def dynamics(self) -> dynamics.Dynamics:
        prepared: dynamics.Dynamics = _prepare(self.model, self.differentiated)
        return prepared

    @property
    def needs_order(self) -> bool:
        """Where pushes can lift as well as lower, updating all faces at once can swing for ever."""
        lifts = self.stability.kind is not None or self.model.upper is not None
        return lifts and not isinstance(self.dynamics.spill, LowRank)

    @property
    def wants_order(self) -> bool:
        """Whether ordered sweeps beat simultaneous ones. On a GPU each group of faces is a launch, unless all fuse."""
        spill = self.dynamics.spill
        if self.needs_order:
            return True
        return order_pays(spill) and (spill.shape[0] <= FEW_FACES or not self.plan.side_by_side)

    @functools.cached_property
    def tour(self) -> Tour:
        return damped(flow_tour(self.dynamics.spill), self.model)

    @functools.cached_property
    def order(self) -> Order:
        return order_of(self.dynamics.spill, self.tour)

    @functools.cached_property
    def inverse(self) -> Matrix | None:
        """R^-1, where it is cheap. A box has no use for it."""
        inverse: Matrix | None = _inverse(self.dynamics.spill) if self.model.upper is None else None
        return inverse

    @property
    def outputs(self) -> int:
        return self.observable.size

    @property
    def width(self) -> int:
        """The paths in a batch."""
        return self.plan.width(self.model.dim)

    @property
    def normals(self) -> int:
        """Gaussians that a step of one path uses."""
        return self.dynamics.factor.shape[1]

    def sampler(
        self, starts: Float[np.ndarray, "2 d"], *, ordered: bool = False, warm: bool = False, controlled: bool = False
    ) -> Sampler:
        """What draws this problem's paths from a low and a high start.

        The LCP's sweeps may be `ordered`, and `warm` starts them from the mean push.
        """
        dtype = self.model.dtype
        inputs = Inputs(
            self.dynamics,
            self.observable,
            starts.astype(dtype),  # type: ignore[arg-type]
            self.order if ordered else None,
            (self.scales.margins if warm else np.zeros(faces_of(self.model))).astype(dtype),  # type: ignore[arg-type]
            self.inverse if controlled else None,
        )
        return Sampler(inputs, self.seed, self.width, self.group, controlled)

    def evaluate(self, states: Columns, function: Observable | None = None) -> Columns:
        """f, or another function, at the columns of `states`."""
        dtype = self.model.dtype
        return np.asarray(_evaluate(function or self.observable, states.astype(dtype), np.ones((), dtype)), float)

    def margins(self, states: Columns) -> Columns:
        """If f is a comparison, how far each of these states is inside the event."""
        return np.asarray(_margins(self.observable, states.astype(self.model.dtype)), float)

    def typical_states(self, count: int) -> Columns:
        """Seeded states of about the size that the model visits."""
        low, high = self.scales.starts[:, :, None]
        states = low + (high - low) / 3 * np.random.default_rng(0).exponential(size=(self.model.dim, count))
        return np.asarray(
            states if self.model.upper is None else np.minimum(states, np.asarray(self.model.upper)[:, None])
        )

    def samples(self, draws: Draws) -> tuple[Float[np.ndarray, "2 outputs samples"], Columns]:
        """Independent samples of the value and of its early window, and the size of each output in each."""
        check_values(draws.values[0], "on a simulated path")
        return draws.values, draws.size

    def tally(self, draws: Draws) -> Tally:
        """The sums of a batch. Paths that have blown up are no fault of f's, and show as an infinite residual."""
        if not np.all(np.abs([draws.last, *draws.kept]) < _BLOWN_UP * np.maximum(self.scales.starts.max(), 1e-30)):
            blank: Draws = jax.tree.map(np.zeros_like, draws)
            return self.tally(blank)._replace(missing=np.full(self.model.dim, np.inf))
        (value, early), size = self.samples(draws)
        late, square = value - early, value * value
        return Tally(
            paths=draws.last.shape[-1],
            count=value.shape[-1],
            total=value.sum(axis=-1),
            squares=square.sum(axis=-1),
            cubes=(square * value).sum(axis=-1),
            absolute=np.abs(value).sum(axis=-1),
            nonzero=(value != 0).sum(axis=-1, dtype=float),
            late=late.sum(axis=-1),
            late_squares=(late * late).sum(axis=-1),
            size=size.sum(axis=-1),
            missing=draws.missing.sum(axis=-1).reshape(-1, self.model.dim).sum(axis=0) / self.group,
        )

    def flat(self, setting: np.ndarray) -> PerOutput:
        """A tolerance for each output."""
        return np.broadcast_to(setting, self.observable.shape).ravel()

    def allowed(self, tolerance: Tolerance, value: PerOutput, size: PerOutput) -> PerOutput:
        """The half-width that each output may have."""
        allowed: PerOutput = self.flat(tolerance.atol) + self.flat(tolerance.rtol) * np.abs(value)
        return allowed

    def allowed_at_zero(self, tolerance: Tolerance, zero: WhichOutputs, size: PerOutput) -> PerOutput:
        """The half-width at which to leave the outputs that cannot be told from 0."""
        return np.where(zero, self.flat(tolerance.rtol) * size / 2, 0)

    def name(self, output: int) -> str:
        shape, layout = self.observable.shape, self.observable.layout
        if layout is not None:
            return f"output {layout.names[output]}"
        return f"output {list(map(int, np.unravel_index(output, shape)))}" if shape else "the estimate"

    def size(self, value: PerOutput, mean_size: PerOutput) -> PerOutput:
        """The magnitude that relative errors of the scheme act on."""
        return np.asarray(np.maximum(np.abs(value), mean_size))

    def unseen_jump(self, value: PerOutput) -> PerOutput:
        """How far an output that has never varied is assumed able to move."""
        if self.is_identity:
            return np.where(self._pinned, 0, self.scales.sizes)
        if not self.observable.faces:
            return np.asarray(np.maximum(np.abs(value), 1))
        rates = np.outer(np.ones(self.observable.faces), [0, push_scale(self.scales)]).astype(self.model.dtype)
        states = self.typical_states(1).repeat(2, axis=1).astype(self.model.dtype)
        moved = np.ptp(np.asarray(_evaluate(self.observable, states, np.ones((), states.dtype), rates)), axis=1)
        return np.asarray(np.maximum(np.abs(value), np.where(moved > 0, moved, 1)))

    @functools.cached_property
    def _pinned(self) -> PerStation:
        return np.asarray(_pinned(self.dynamics)) if self.scales.variance.min() <= 0 else np.zeros(self.model.dim, bool)

    @property
    def limits(self) -> tuple[float, float]:
        """Bounds that the outputs obey by their nature."""
        return (0, 1) if self.is_event else (0, np.inf) if self.is_identity else (-np.inf, np.inf)

    def slopes(self) -> Float[np.ndarray, "outputs d"] | None:
        """The mean Jacobian of f over typical states, or None where it is zero, too large or undefined."""
        if self.is_event or self.outputs * self.model.dim > _MOST_SLOPES:
            return None
        try:
            jacobian = np.asarray(_mean_jacobian(self.observable, self.typical_states(8).astype(self.model.dtype)))
        except (TypeError, ValueError, NotImplementedError):  # f has no derivative rule
            return None
        jacobian = np.where(np.isfinite(jacobian), jacobian, 0).astype(float)
        return jacobian if jacobian.any() else None

    def identity(self, *settings: object, probed: bool = True) -> Identity:
        """The job's identity under these settings. See `identity_of` for `probed`."""
        model = self.model
        parts = [_rounded(part) if isinstance(part, np.ndarray) else part for part in model_parts(model)]
        identity = Identity(digest(self.seed, rounded_text(settings), *parts))
        for function in (model.steering, None if self.is_identity else self.observable):
            own = Identity("") if function is None else identity_of(function, model.dim, model.dtype, probed)
            identity = identity.joined(own)
        return identity


def push_scale(scales: Scales) -> float:
    """The rate of pushing on a face that paths often reach: the noise of a relaxation time, spread over four."""
    return float(np.sqrt(scales.variance.max() / scales.relaxation_time)) / 2


def model_parts(model: RBM) -> list[str | np.ndarray]:
    """All of a model but its steering. Stored checkpoints depend on every byte of this."""
    parts: list[str | np.ndarray] = [str(model.dtype)]
    box = () if model.upper is None else ("upper", "upper_reflection")
    for name in ("drift", "covariance", "reflection", "factor", *box):
        matrix = getattr(model, name)
        parts += [name, type(matrix).__name__ if dataclasses.is_dataclass(matrix) else ""]
        parts += [repr(getattr(matrix, "pattern", "")), *map(np.asarray, jax.tree.leaves(matrix))]
    return parts


def _rounded(numbers: np.ndarray) -> np.ndarray:
    """To 36 bits, since the last of a float64's depend on the machine's BLAS."""
    mantissa, exponent = np.frexp(numbers.astype(float))
    return np.asarray(np.ldexp(np.round(mantissa * 2.0**36), exponent - 36) + 0.0)


def rounded_text(settings: object) -> str:
    """Settings with their floats to six digits: a tolerance may have been worked out, with round-off."""
    return re.sub(r"\d+\.\d+(e[-+]\d+)?", lambda number: f"{float(number[0]):.6g}", repr(settings))


def check_values(
    values: Float[np.ndarray, "outputs samples"], where: str, infinite: bool = False, name: str = "f"
) -> None:
    """Refuse NaN, and infinity unless it is allowed."""
    bad = np.isnan(values) if infinite else ~np.isfinite(values)
    if bad.any():
        output = int(np.argwhere(bad)[0, 0])
        kind = "NaN" if np.isnan(values[output]).any() else "infinity or NaN"
        raise InputError(
            f"{name} gives {kind} {where}, in output {output}. It must be finite for every y >= 0, and at 0 too."
        )


_prepare = quick_jit(dynamics.dynamics_of, static_argnums=1)
_pinned = quick_jit(lambda prepared: prepared.pinned)
_inverse = quick_jit(dynamics.inverse_reflection)


@quick_jit
def _mean_jacobian(f: Observable, states: States) -> Float[jax.Array, "outputs d"]:
    d = states.shape[0]
    jacobian = jax.jacfwd if d <= f.size else jax.jacrev
    return jnp.asarray(jacobian(lambda shift: f(states + shift[:, None], 1.0).mean(axis=1))(jnp.zeros(d, states.dtype)))
