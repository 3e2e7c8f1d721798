"""A model and a function f, and what the estimators work out from the two."""

import copy
import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxrbm.errors import InputError, brief
from jaxrbm.estimators.problems.cohorts import Member, SharedConvergence
from jaxrbm.estimators.problems.drift_in_time import Times
from jaxrbm.estimators.problems.host_noise import HostNoise
from jaxrbm.estimators.problems.iterations import Convergence, Predictor, Shares, damped
from jaxrbm.estimators.problems.layers import Layers, layers_between
from jaxrbm.estimators.problems.preparing import prepare
from jaxrbm.estimators.problems.survey import Survey
from jaxrbm.estimators.problems.timing import LONG_RUN, Timing
from jaxrbm.estimators.problems.trial_states import check_values, mean_jacobian, states_between
from jaxrbm.execution.batch import GROUP, Sampler
from jaxrbm.execution.devices import Strategy, device_strategy, quick_jit
from jaxrbm.functions import flow
from jaxrbm.functions.observable import Observable, trace
from jaxrbm.model import linear
from jaxrbm.model.factors import SMALL
from jaxrbm.model.matrices import LowRank, Matrix, Sparse
from jaxrbm.model.polynomial_root import PolynomialRoot
from jaxrbm.model.rbm import RBM, faces_of, is_classic, is_shifted, polynomial_of, stability_of
from jaxrbm.model.scales import Scales
from jaxrbm.model.stability import Stability
from jaxrbm.paths import noise
from jaxrbm.paths.domains import Box, Domain, Orthant, Walls
from jaxrbm.paths.dynamics import Dynamics, inverse_reflection
from jaxrbm.paths.observer import Observer
from jaxrbm.paths.order import FEW_FACES, Order, Tour, flow_tour, order_of, order_pays
from jaxrbm.paths.walker import Inputs, kernel_starts
from jaxrbm.shapes import Columns, PerOutput, Seed, UserFunction

_DENSE_FOR_DERIVATIVES = 128  # stations, up to which a dense R^-1 saves a derivative more variance than it costs
_MOST_SLOPES = 4_000_000  # entries of f's Jacobian, beyond which control variates cost more than they save
_MOST_FLIPS = 16_000_000  # numbers that may be worked out to find the jumps of f's events
_NO_LIFT = 1e-5  # an entry of a polyhedron's spill that may be round-off


@dataclasses.dataclass(eq=False)
class Problem:
    """E f(Y) for one model and seed. `pose` makes one from a user's arguments, and checks it.

    Attributes:
        f: the user's function, or None for the state itself.
        observable: f as the kernels read it.
        differentiated: whether derivatives will be taken along the paths.
        prepared: the model as the kernels read it, if the caller had that already.
        member: the model's place in a cohort, whose members share the work of their set-up.
    """

    model: RBM
    f: UserFunction | None
    observable: Observable
    seed: Seed
    timing: Timing = LONG_RUN
    differentiated: bool = False
    prepared: Dynamics | None = None
    strategy: Strategy = dataclasses.field(default_factory=device_strategy)
    member: Member | None = None

    def with_function(self, f: UserFunction | None, observable: Observable) -> "Problem":
        """The problem of another function. It keeps what is known of the model, so no pilot runs again."""
        other = copy.copy(self)
        other.f = f
        other.observable = observable
        for of_function in ("is_affine", "slopes", "largest_jump"):
            vars(other).pop(of_function, None)
        return other

    def of_member(self, member: Member, seed: Seed) -> "Problem":
        """The same f and timing on a cohort's model, which has the shape of this one."""
        cohort, number = member
        model = cohort.models[number]
        other = Problem(
            model, self.f, self.observable, seed, self.timing, False, cohort.dynamics[number], self.strategy
        )
        other.member = member
        vars(other)["is_affine"] = self.is_affine
        if self.is_affine and not self.is_identity:  # then the slopes are the same at every state
            vars(other)["slopes"] = self.slopes
        return other

    def with_jumps(self, times: Sequence[float]) -> "Problem":
        """The problem whose steps also end at these times. It keeps all that is known of the model and of f."""
        other = copy.copy(self)
        other.timing = self.timing.with_jumps(times)
        return other

    # The function.

    @property
    def is_identity(self) -> bool:
        return self.f is None

    @property
    def is_event(self) -> bool:
        return self.observable.dtype == bool or self.observable.has_margin

    @functools.cached_property
    def is_affine(self) -> bool:
        """Whether f's trace proves it affine in the state."""
        return self.is_identity or flow.is_affine(self.observable)

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds that the outputs obey by their nature."""
        if self.timing.limits is not None:
            return self.timing.limits
        if self.is_event:
            return 0, float(self.timing.weights().max())
        if self.is_identity and not is_shifted(self.model):
            return 0, np.inf
        return -np.inf, np.inf

    def evaluate(
        self, states: Columns, rates: np.ndarray | None = None, times: Times | None = None
    ) -> Float[np.ndarray, "outputs columns"]:
        """f at the columns of `states`, and at these rates of pushing and times."""
        return self._values_of(self.observable, states, rates, times if self.observable.reads_time else None)

    def f_in_time(self, y: Columns, times: Times) -> Columns:
        """One copy of f at these states and times. If it reads pushes, it is there twice: without and with some."""
        f = self.observable.one_copy()
        rates = [None, np.ones((f.faces, y.shape[1]))] if f.faces else [None]
        return np.vstack([self._values_of(f, y, own, times) for own in rates])

    def _values_of(
        self, function: Observable, states: Columns, rates: np.ndarray | None, times: Times | None
    ) -> Float[np.ndarray, "outputs columns"]:
        """f or a drift at the columns of `states`, which are moved inside and get the model's type of float."""
        dtype = self.model.dtype
        states = self.domain.inside(states)
        inputs = jax.tree.map(lambda x: x.astype(dtype), (states, np.ones(()), rates, times))
        return np.asarray(_evaluate(function, *inputs), float)

    def event_margins(self, states: Columns) -> Columns:
        """If f is a comparison, how far each of these states is inside the event."""
        return np.asarray(_event_margins(self.observable, states.astype(self.model.dtype)), float)

    @functools.cached_property
    def slopes(self) -> Float[np.ndarray, "outputs d"] | None:
        """The mean Jacobian of f over typical states, or None where it is zero, too large or undefined."""
        is_sharp_event = self.is_event and self.observable.width is None
        if is_sharp_event or self.observable.size * self.model.dim > _MOST_SLOPES:
            return None
        states = self.typical_states(8).astype(self.model.dtype)
        try:
            jacobian = np.asarray(_mean_jacobian(self.observable, states))
        except (TypeError, ValueError, NotImplementedError):  # f has no derivative rule
            return None
        jacobian = np.where(np.isfinite(jacobian), jacobian, 0).astype(float)
        return jacobian if jacobian.any() else None

    @functools.cached_property
    def largest_jump(self) -> PerOutput:
        """How far one of the events inside f moves each output. Of very many events, an even selection is tried."""
        f = self.observable
        if f.has_margin or not f.event_count:
            return np.zeros(f.size)
        affordable = _MOST_FLIPS // max(self.model.dim, f.event_count, f.size)
        count = max(8, min(affordable, max(64, f.event_count)))
        entries = np.linspace(0, f.event_count, count, endpoint=False).astype(np.int32)
        jumps = np.asarray(_jumps_of_events(f, self.typical_states(count).astype(self.model.dtype), entries), float)
        return np.asarray(np.max(jumps, axis=1, where=np.isfinite(jumps), initial=0))

    # The model.

    @functools.cached_property
    def stability(self) -> Stability:
        return stability_of(self.model)

    @property
    def is_monotone(self) -> bool:
        """Whether a higher start surely gives a higher path, and the LCP's iterations surely converge."""
        return self.stability.kind is None and is_classic(self.model)

    @property
    def paths_meet(self) -> bool:
        """Whether a stable model's paths on one noise meet. Noise that depends on the state may part them."""
        return self.model.volatility is None

    @functools.cached_property
    def domain(self) -> Domain:
        """The model's faces, for states on the host."""
        model = self.model
        if model.domain is not None:
            walls: Domain = jax.device_get(self.dynamics.domain)
            if not walls.is_valid():
                raise InputError(f"the domain is too thin to find its inside in {model.dtype}. Turn on JAX's x64 mode.")
            return walls
        if model.lower is None and model.upper is None:
            return Orthant()
        return Box.of(*jax.device_get((model.lower, model.upper)))

    @property
    def origin(self) -> Float[np.ndarray, "d 1"]:
        """The state 0, moved into the domain."""
        return self.domain.inside(np.zeros((self.model.dim, 1)))

    @functools.cached_property
    def dynamics(self) -> Dynamics:
        """The model as the kernels read it."""
        prepared = self.prepared or prepare(self.model, self.differentiated)
        if isinstance(prepared.factor, PolynomialRoot) and not self.differentiated:
            return prepared._replace(factor=prepared.factor.pruned())
        return prepared

    def drift(self, y: Columns, times: Times | None = None) -> Columns:
        """The model's drift at these states and times."""
        steering = self.dynamics.steering
        if steering is None:
            return np.asarray(np.asarray(self.dynamics.drift)[:, None] + 0 * y)
        return self._values_of(steering, y, None, times if steering.reads_time else None)

    @functools.cached_property
    def noise(self) -> HostNoise:
        return HostNoise(self.model, self.dynamics)

    @functools.cached_property
    def layers(self) -> Layers:
        """The jumps and thin layers of noise that depends on the state."""
        return layers_between(self.noise.variances, self.scales.starts, self.domain)

    @functools.cached_property
    def pinned(self) -> Bool[np.ndarray, " d"]:
        """Which stations stay at 0 once they are there."""
        if self.scales.variance.min() > 0:
            return np.zeros(self.model.dim, bool)
        return np.asarray(_pinned(self.dynamics))

    @property
    def noise_error(self) -> float:
        """The relative error of the covariance that the paths have, along any direction."""
        fitted = polynomial_of(self.model)
        return 0.0 if fitted is None else float(fitted.error)

    @property
    def normals(self) -> int:
        """The Gaussians that a step of one path uses."""
        return self.dynamics.factor.shape[1]

    @functools.cached_property
    def inverse(self) -> Matrix | None:
        """R^-1, where it is cheap. A box or a polyhedron has no use for it."""
        if self.model.upper is not None or is_shifted(self.model):
            return None
        if self.member is not None:
            return self.member.cohort.inverses[self.member.number]  # type: ignore[no-any-return]
        if self.differentiated and not self.strategy.side_by_side:
            return _inverse_of(self.dynamics.spill, _DENSE_FOR_DERIVATIVES)
        return _inverse_of(self.dynamics.spill, SMALL)

    # Its scales.

    @functools.cached_property
    def scales(self) -> Scales:
        """The model's scales of time and space. Finding them may take a pilot run."""
        return self.timing.scales(self)

    def survey(self) -> Survey:
        """What the host can see of the model with no simulation. Refuses a function that is not finite next to 0."""
        dynamics = self.dynamics
        check_values(self.drift(self.origin), self.at_origin, name="drift")
        variance = np.asarray(dynamics.variance, float)
        if self.model.volatility is not None:
            check_values(self.noise.variances(self.origin).coordinates, self.at_origin, name="factor")
            check_values(variance[:, None], "inside the domain", name="factor")
        if isinstance(self.domain, Walls) and dynamics.face_variance is not None:
            face_variance = np.asarray(dynamics.face_variance, float)
        else:
            face_variance = self.domain.variances(variance[:, None])[:, 0]
        noise = None if self.model.volatility is None else self.noise.variances
        return Survey(self.drift, variance, face_variance, self.domain, self.stability.solve, dynamics.spill, noise)

    @property
    def at_origin(self) -> str:
        """What a message calls the `origin`."""
        state = self.origin[:, 0].round(6)
        return f"at y = {brief(state.tolist()) if state.any() else 0}"

    def pilot_sampler(self, starts: Columns) -> Sampler:
        """What draws a pilot run's paths, on noise of their own. It shares its kernel with the means."""
        states = self._pilot_problem
        return states.sampler(starts, ordered=states.wants_order, controlled=True)

    @functools.cached_property
    def _pilot_problem(self) -> "Problem":
        state = trace(None, self.model.dim, self.model.dtype)
        return Problem(self.model, None, state, noise.host_seed(noise.fold(self.seed, 0)))

    def typical_states(self, count: int) -> Columns:
        """Seeded states of about the size that the model visits."""
        return self.domain.inside(states_between(self.scales.starts, count))

    # Its LCP.

    @property
    def needs_order(self) -> bool:
        """Whether the faces must be updated in turn. Updating all at once can swing for ever where pushes lift."""
        pushes_lift = self.stability.kind is not None or self.model.upper is not None
        if self.model.domain is not None:
            (entries,) = jax.device_get(jax.tree.leaves(self.dynamics.spill))
            pushes_lift = bool(np.any(entries < -_NO_LIFT))
        return pushes_lift and not isinstance(self.dynamics.spill, LowRank)

    @property
    def wants_order(self) -> bool:
        """Whether updating the faces in turn is the faster. On a GPU each group is a launch, unless all fuse."""
        if self.needs_order:
            return True
        spill = self.dynamics.spill
        return order_pays(spill) and (spill.shape[0] <= FEW_FACES or not self.strategy.side_by_side)

    @functools.cached_property
    def tour(self) -> Tour:
        """The sequence in which the faces are updated."""
        if self.member is not None:
            return self.member.cohort.tour_and_order(self.member.number)[0]
        return damped(flow_tour(self.dynamics.spill), self.model)

    @functools.cached_property
    def order(self) -> Order:
        """The tour as the kernels read it."""
        if self.member is not None:
            return self.member.cohort.tour_and_order(self.member.number)[1]
        return order_of(self.dynamics.spill, self.tour)

    def convergence(self, ordered: bool, warm: bool, shares: Shares | None = None) -> Predictor:
        """What predicts how many iterations a step needs."""

        def alone() -> Convergence:
            return Convergence(self.scales.of_faces, self.dynamics.spill, self.order if ordered else None, warm, shares)

        if self.member is None or shares is not None:
            return alone()
        return SharedConvergence(self.member, ordered, warm, alone)

    # Its paths.

    @property
    def width(self) -> int:
        """The paths in a batch. For derivatives it holds whole groups."""
        width = self.strategy.width(self.model.dim)
        return max(width, GROUP) if self.differentiated else width

    def sampler(
        self,
        starts: Float[np.ndarray, "2 d"],
        *,
        ordered: bool = False,
        warm: bool = False,
        controlled: bool = False,
        work_controls: bool = True,
    ) -> Sampler:
        """What draws this problem's paths from a low and a high start.

        Args:
            ordered: whether the LCP's iterations update the faces in turn.
            warm: whether they start from each face's mean push, and not from none.
            controlled: whether any phase adds up control variates.
            work_controls: whether those include the ones that need R^-1.
        """
        dtype = self.model.dtype
        shares_kernel = self.model.dim <= SMALL and not self.strategy.side_by_side
        first_pushes = self.scales.margins if warm else np.zeros(faces_of(self.model))
        needs_inverse = work_controls and (controlled or shares_kernel)
        farthest = None
        if is_shifted(self.model):
            starts, farthest = kernel_starts(starts, self.domain, from_given_states=not self.timing.forgets_start)
        inputs = Inputs(
            self.dynamics,
            starts.astype(dtype),  # type: ignore[arg-type]
            self.order if ordered else None,
            first_pushes.astype(dtype),  # type: ignore[arg-type]
            self.inverse if needs_inverse else None,
            farthest=None if farthest is None else farthest.astype(dtype),  # type: ignore[arg-type]
            outgrows=() if self.timing.may_outgrow_scales else None,
        )
        transient = self.timing.for_kernels(self.observable)
        return Sampler(
            inputs,
            Observer(self.observable, None, transient),
            self.seed,
            self.width,
            controlled=controlled,
            is_state=self.is_identity and transient is None,
            shares_kernel=shares_kernel,
        )


def _inverse_of(spill: Matrix, most_dense: int) -> Matrix | None:
    """R^-1 of a concrete spill, or None for a sparse one of over `most_dense` stations.

    NumPy inverts a dense one, so that nothing is compiled.
    """
    if isinstance(spill, LowRank):
        return _low_rank_inverse(spill)
    if isinstance(spill, Sparse) and spill.shape[0] > most_dense:
        return None
    dtype = jax.tree.leaves(spill)[0].dtype
    return np.linalg.inv(np.eye(spill.shape[0]) - linear.dense(spill)).astype(dtype)


_evaluate = quick_jit(Observable.__call__)
_event_margins = quick_jit(Observable.margins)
_jumps_of_events = quick_jit(Observable.jumps_of_events)
_mean_jacobian = quick_jit(mean_jacobian)
_pinned = quick_jit(lambda dynamics: dynamics.pinned)
_low_rank_inverse = quick_jit(inverse_reflection)
