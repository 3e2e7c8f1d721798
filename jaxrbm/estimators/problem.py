"""A model and a function f, checked and made ready to sample."""

import dataclasses
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrbm.errors import InputError
from jaxrbm.estimators.allocation import ratio
from jaxrbm.estimators.horizon import Times, When, scales_until
from jaxrbm.estimators.iterations import Convergence, Shares, damped
from jaxrbm.estimators.pilot import Survey, pilot_scales
from jaxrbm.estimators.smoothing import smoothing_width
from jaxrbm.execution.batch import GROUP, Sampler
from jaxrbm.execution.devices import device_strategy, quick_jit
from jaxrbm.functions import observable
from jaxrbm.functions.observable import Observable
from jaxrbm.functions.probes import identity_of
from jaxrbm.identity import Identity, digest
from jaxrbm.model import linear
from jaxrbm.model.factors import SMALL
from jaxrbm.model.matrices import LowRank, Matrix, Sparse
from jaxrbm.model.polynomial_root import Polynomial, PolynomialRoot
from jaxrbm.model.rbm import RBM, faces_of, needs_pilot, polynomial_of, require_steady_state, scales_of, stability_of
from jaxrbm.model.scales import Scales
from jaxrbm.paths import dynamics, noise
from jaxrbm.paths.martingales import Controls
from jaxrbm.paths.observer import Observer
from jaxrbm.paths.order import FEW_FACES, Order, Tour, flow_tour, order_of, order_pays
from jaxrbm.paths.walker import Inputs
from jaxrbm.shapes import Columns, PerStation, PyTree, States, UserFunction

_NUDGES = 256
_DENSE_FOR_DERIVATIVES = 128  # stations, up to which a dense R^-1 saves a derivative more variance than it costs
_MOST_SLOPES = 4_000_000  # entries of f's Jacobian, beyond which control variates cost more than they save

_evaluate = quick_jit(Observable.__call__)
_margins = quick_jit(Observable.margins)


class Problem:
    """E f(Y) for one model and seed.

    Args:
        differentiated: whether derivatives will be taken along the paths. An event is then smoothed.
        prepared: the model as the kernels read it, if the caller has that already.
        when: the times and the starts, unless the steady state is asked for.

    Attributes:
        controls: the control variates that its samplers apply on the device, once some are fitted.
    """

    def __init__(
        self,
        model: RBM,
        f: UserFunction | None,
        seed: noise.SeedLike,
        params: PyTree = None,
        *,
        differentiated: bool = False,
        prepared: dynamics.Dynamics | None = None,
        when: When | None = None,
    ):
        self.differentiated, self._prepared, self.when = differentiated, prepared, when
        self.model, self.stability = model, stability_of(model)
        self.seed = noise.host_seed(seed)
        self.strategy = device_strategy()
        self.f, self.is_identity = f, f is None
        self.observable = observable.trace(f, model.dim, model.dtype, params, faces=faces_of(model))
        if when is None:
            require_steady_state(model)
        else:
            self.observable = when.observing(self.observable)
        self.is_event = self.observable.dtype == bool or self.observable.has_margin
        if f is not None:
            # Only at 0, where every path starts, can f be tried without leaving the model's range.
            check_values(self.evaluate(np.zeros((model.dim, 1))), "at y = 0", infinite=True)
        self.controls: Controls | None = None
        if self.observable.faces:
            self._check_linear_in_pushes()
            self.observable = dataclasses.replace(self.observable, weighs_pushes=self._weighs_pushes())
        if differentiated and self.observable.has_margin:
            width = smoothing_width(self.margins, self.typical_states(5 * 64), model.upper).astype(model.dtype)
            self.observable = dataclasses.replace(self.observable, width=width)

    def _weighs_pushes(self) -> bool:
        """Whether what a push adds to f differs between seeded states of all sizes, beyond round-off."""
        generator = np.random.default_rng(0)
        states = generator.exponential(size=(self.model.dim, 64)) * np.geomspace(1e-6, 1e8, 64)
        rates = np.outer(generator.uniform(1, 2, self.observable.faces), np.ones(64))
        without, pushed = (np.nan_to_num(self.evaluate(states, rates=share * rates)) for share in (0, 1))
        added, round_off = pushed - without, 1e-6 * (np.abs(pushed) + np.abs(without))
        return bool(np.any(np.abs(added - added[:, :1]) > round_off + round_off[:, :1]))

    def _check_linear_in_pushes(self) -> None:
        """A push is a burst over no time, so only what is linear in its rate has a limit as the step shrinks."""
        d, faces = self.model.dim, self.observable.faces
        values = self.evaluate(np.ones((d, 4)), rates=np.outer(1 + np.arange(faces) / faces, [0, 1, 2, 100]))
        slopes = (values[:, 1:] - values[:, :1]) / [1, 2, 100]
        if self.is_event or np.any(np.ptp(slopes, axis=1) > 1e-4 * np.abs(values[:, :2]).max(axis=1)):
            raise InputError("f must be linear in pushes, whose rates have a long-run mean and no distribution")

    @functools.cached_property
    def scales(self) -> Scales:
        if self.when is None and not needs_pilot(self.model):
            return scales_of(self.model)
        variance = np.asarray(self.dynamics.variance, float)
        check_values(self.drift(np.zeros((self.model.dim, 1))), "at y = 0", name="drift")
        if self.when is not None:
            return scales_until(self.when, self.model, variance, self.drift)
        states = Problem(self.model, None, noise.fold(self.seed, 0))
        upper = np.full(self.model.dim, np.inf) if self.model.upper is None else np.asarray(self.model.upper, float)
        sampler = functools.partial(states.sampler, ordered=states.wants_order, controlled=True)
        return pilot_scales(Survey(self.drift, variance, upper, self.stability.solve), sampler)

    def drift(self, y: Columns, times: Times | None = None, steering: Observable | None = None) -> Columns:
        """The model's drift at these states, or that of another steering."""
        if (steering := steering or self.dynamics.steering) is None:
            return np.asarray(np.asarray(self.dynamics.drift)[:, None] + 0 * y)
        dtype = self.model.dtype
        times = np.zeros(y.shape[1]) if times is None else times
        return np.asarray(_evaluate(steering, y.astype(dtype), np.ones((), dtype), None, times.astype(dtype)), float)

    @property
    def is_monotone(self) -> bool:
        """Whether a higher start surely gives a higher path, and the LCP's iterations surely converge."""
        return self.stability.kind is None and self.model.upper is None and self.model.steering is None

    @functools.cached_property
    def dynamics(self) -> dynamics.Dynamics:
        prepared = self._prepared or prepare(self.model, self.differentiated)
        if isinstance(prepared.factor, PolynomialRoot) and not self.differentiated:
            return prepared._replace(factor=prepared.factor.pruned())
        return prepared

    @property
    def needs_order(self) -> bool:
        """Where pushes can lift as well as lower, updating all faces at once can swing for ever."""
        lifts = self.stability.kind is not None or self.model.upper is not None
        return lifts and not isinstance(self.dynamics.spill, LowRank)

    @property
    def wants_order(self) -> bool:
        """Whether ordered iterations are the faster. On a GPU each group of faces is a launch, unless all fuse."""
        spill = self.dynamics.spill
        if self.needs_order:
            return True
        return order_pays(spill) and (spill.shape[0] <= FEW_FACES or not self.strategy.side_by_side)

    @functools.cached_property
    def tour(self) -> Tour:
        return damped(flow_tour(self.dynamics.spill), self.model)

    @functools.cached_property
    def order(self) -> Order:
        return order_of(self.dynamics.spill, self.tour)

    def convergence(self, ordered: bool, warm: bool, shares: Shares | None = None) -> Convergence:
        return Convergence(self.scales, self.dynamics.spill, self.order if ordered else None, warm, shares)

    @functools.cached_property
    def inverse(self) -> Matrix | None:
        """R^-1, where it is cheap. A box has no use for it."""
        most_dense = _DENSE_FOR_DERIVATIVES if self.differentiated and not self.strategy.side_by_side else SMALL
        return _inverse_of(self.dynamics.spill, most_dense) if self.model.upper is None else None

    @property
    def width(self) -> int:
        """The paths in a batch. For derivatives it holds whole groups."""
        return max(self.strategy.width(self.model.dim), GROUP * self.differentiated)

    @property
    def noise_error(self) -> float:
        """The relative error of the covariance that the paths have, along any direction."""
        fitted = polynomial_of(self.model)
        return 0.0 if fitted is None else float(fitted.error)

    @property
    def normals(self) -> int:
        """Gaussians that a step of one path uses."""
        return self.dynamics.factor.shape[1]

    def sampler(
        self,
        starts: Float[np.ndarray, "2 d"],
        *,
        ordered: bool = False,
        warm: bool = False,
        controlled: bool = False,
        work: bool = True,
    ) -> Sampler:
        """What draws this problem's paths from a low and a high start.

        The LCP's iterations may be `ordered`, and `warm` starts them from the mean push. Without `work`,
        the control variates leave out those that need R^-1.
        """
        dtype = self.model.dtype
        shares_kernel = self.model.dim <= SMALL and not self.strategy.side_by_side
        inputs = Inputs(
            self.dynamics,
            starts.astype(dtype),  # type: ignore[arg-type]
            self.order if ordered else None,
            (self.scales.margins if warm else np.zeros(faces_of(self.model))).astype(dtype),  # type: ignore[arg-type]
            self.inverse if work and (controlled or self.controls or shares_kernel) else None,
        )
        transient = self.when.for_kernels(self.observable) if self.when else None
        return Sampler(
            inputs,
            Observer(self.observable, self.controls, transient),
            self.seed,
            self.width,
            controlled=controlled,
            is_state=self.is_identity and self.when is None,
            shares_kernel=shares_kernel,
        )

    def evaluate(
        self, states: Columns, function: Observable | None = None, rates: Columns | None = None
    ) -> Float[np.ndarray, "outputs columns"]:
        """f, or another function, at the columns of `states`, and at these rates of pushing."""
        dtype = self.model.dtype
        rates = None if rates is None else rates.astype(dtype)
        values = _evaluate(function or self.observable, states.astype(dtype), np.ones((), dtype), rates)
        return np.asarray(values, float)

    def margins(self, states: Columns) -> Columns:
        """If f is a comparison, how far each of these states is inside the event."""
        return np.asarray(_margins(self.observable, states.astype(self.model.dtype)), float)

    def score_slopes(self, states: Columns) -> Columns:
        """The slopes of an event's first margin at these states.

        They are differences, since the score need have no derivative. Beyond 256 stations each difference
        moves several, with random signs, and they share its square.
        """
        d, nudge = self.model.dim, self.scales.sizes[:, None] / 8
        signs = np.random.default_rng(0).choice([-1.0, 1.0], states.shape) if d > _NUDGES else np.ones_like(states)
        centre, slopes = states + nudge * (d > _NUDGES), np.zeros_like(states)
        before = self.margins(centre)[0]
        for number in range(min(d, _NUDGES)):
            moved = np.arange(d) % _NUDGES == number
            change = self.margins(centre + signs * nudge * moved[:, None])[0] - before
            slopes[moved] = signs[moved] * ratio(change, nudge[moved]) / np.sqrt(moved.sum())
        return slopes

    def typical_states(self, count: int) -> Columns:
        """Seeded states of about the size that the model visits."""
        states = states_between(self.scales.starts, count)
        return states if self.model.upper is None else np.minimum(states, np.asarray(self.model.upper)[:, None])

    @functools.cached_property
    def pinned(self) -> PerStation:
        """Which stations stay at 0."""
        return np.asarray(_pinned(self.dynamics)) if self.scales.variance.min() <= 0 else np.zeros(self.model.dim, bool)

    @property
    def limits(self) -> tuple[float, float]:
        """Bounds that the outputs obey by their nature."""
        return (0, 1) if self.is_event else (0, np.inf) if self.is_identity else (-np.inf, np.inf)

    @functools.cached_property
    def slopes(self) -> Float[np.ndarray, "outputs d"] | None:
        """The mean Jacobian of f over typical states, or None where it is zero, too large or undefined."""
        if (self.is_event and self.observable.width is None) or self.observable.size * self.model.dim > _MOST_SLOPES:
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
        if self.when is not None:
            parts += [repr(self.when.jumps), self.when.at, _rounded(np.asarray(self.when.states))]
        identity = Identity(digest(self.seed, rounded_text(settings), *parts))
        for function in (model.steering, None if self.is_identity else self.observable):
            own = Identity("") if function is None else identity_of(function, model.dim, model.dtype, probed)
            identity = identity.joined(own)
        return identity


def states_between(starts: Float[np.ndarray, "2 d"], count: int) -> Columns:
    """Seeded states, most of which lie between a low and a high start. The starts may be traced."""
    low, high = starts[:, :, None]
    states: Columns = low + (high - low) / 3 * np.random.default_rng(0).exponential(size=(len(low), count))
    return states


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


def _dynamics_of(differentiable: bool, model: RBM, fitted: Polynomial | None) -> dynamics.Dynamics:
    return dynamics.dynamics_of(model, differentiable, fitted)


_prepare = quick_jit(_dynamics_of, static=1)
_pinned = quick_jit(lambda prepared: prepared.pinned)
_low_rank_inverse = quick_jit(dynamics.inverse_reflection)


def prepare(model: RBM, differentiable: bool = False) -> dynamics.Dynamics:
    """The dynamics of a concrete model. Only a low-rank covariance has another form when it is `differentiable`."""
    return _prepare(differentiable and isinstance(model.covariance, LowRank), model, polynomial_of(model))


def _inverse_of(spill: Matrix, most_dense: int) -> Matrix | None:
    """`dynamics.inverse_reflection` of a concrete spill. NumPy inverts a dense one, so that nothing is compiled."""
    if isinstance(spill, LowRank):
        return _low_rank_inverse(spill)
    if isinstance(spill, Sparse) and spill.shape[0] > most_dense:
        return None
    dtype = jax.tree.leaves(spill)[0].dtype
    return np.linalg.inv(np.eye(spill.shape[0]) - linear.dense(spill)).astype(dtype)


def mean_jacobian(f: Observable, states: States) -> Float[jax.Array, "outputs d"]:
    d = states.shape[0]
    jacobian = jax.jacfwd if d <= f.size else jax.jacrev
    return jnp.asarray(jacobian(lambda shift: f(states + shift[:, None], 1.0).mean(axis=1))(jnp.zeros(d, states.dtype)))


_mean_jacobian = quick_jit(mean_jacobian)
