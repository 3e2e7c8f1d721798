"""The jobs of a sweep with gradients. Each point is a call of `gradient`, whose main job shares the sweep's rounds."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrbm.errors import InputError
from jaxrbm.estimators.checkpoints import FilePath
from jaxrbm.estimators.controller.job import Job
from jaxrbm.estimators.problems.posing import own_params
from jaxrbm.estimators.problems.smoothing import PathsFail
from jaxrbm.estimators.result import NUMBERS
from jaxrbm.execution import termination
from jaxrbm.execution.driver import Driver
from jaxrbm.execution.stops import CUTS, Late, Stop
from jaxrbm.functions.observable import Pushes, closed_over, takes_params, with_keywords_of
from jaxrbm.functions.outputs import flattened
from jaxrbm.functions.program import Program, is_traced
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.gradient import result_of_outcome
from jaxrbm.gradients.modes import Begun, Call, begin_by_paths, in_mode
from jaxrbm.identity import Identity
from jaxrbm.model.labels import names_of
from jaxrbm.model.rbm import Model, as_rbm
from jaxrbm.shapes import Document, PyTree, Stored, UserFunction
from jaxrbm.sweeps.building import Alive, Order, called_at
from jaxrbm.sweeps.finished import Answer
from jaxrbm.sweeps.marks import Probe
from jaxrbm.sweeps.means import Means, has_ended, labels_of
from jaxrbm.sweeps.spec import Spec

_AGREEMENT = 1e-5  # between two traces of one model, which is some times the round-off of float32


@dataclasses.dataclass(frozen=True, eq=False)
class _PointCall(Call):
    """A call of `gradient` whose jobs keep to the sweep's budget. An interrupt is left to the sweep."""

    max_gaussians: float
    out_of_budget: Stop
    names: tuple[str, ...] | None

    def solve(self, job: Job, checkpoint: FilePath | None, identity: Callable[[], Identity]) -> Stop:
        job.max_gaussians = self.max_gaussians
        if not has_ended(job):
            Driver.current().finish(job, has_ended=lambda: has_ended(job))
        return job.ending(self.out_of_budget)


class Gradients(Means):
    """Starts the jobs of gradients and reads their answers, with all the guards and checks of `gradient`.

    Args:
        probes: some points that are not refused, the same in every shard.
    """

    most_at_once = 32  # since each point is traced and guarded alone

    def __init__(self, spec: Spec, probes: list[Probe]):
        super().__init__(spec)
        self._calls: dict[Job, tuple[_PointCall, Begun]] = {}
        self._passed = self._traceable_names([spec.grid[probe.point] for probe in probes])

    def _traceable_names(self, points: list[Document]) -> list[str]:
        """The other parameters that `build` can take as arrays. Refuses a gradient that no point tried can have."""
        errors = []
        for values in points:
            if (error := self._error_of_tracing(values, ())) is not None:
                errors.append(error)
                continue
            passed: list[str] = []
            for name, value in values.items():
                is_other_number = name not in self.spec.gradient and _is_number(value)
                if is_other_number and self._error_of_tracing(values, [*passed, name]) is None:
                    passed.append(name)
            return passed
        if errors:
            raise InputError(f"there is no gradient by {', '.join(self.spec.gradient)}: {errors[0]}")
        return []

    def _error_of_tracing(self, values: Document, passed: Collection[str]) -> Exception | None:
        try:
            self._chain(values, passed).check_traces()
        except Exception as error:  # whatever the user's function raises when it is given an abstract number
            return error
        return None

    def _chain(self, values: Document, passed: Collection[str]) -> Chain:
        """The chain of a point. The parameters that are `passed` enter its trace as arrays, and compile nothing."""
        for name in self.spec.gradient:
            if not _is_number(values.get(name)):
                raise InputError(f"the gradient needs a number for {name!r}, not {values.get(name)!r}")

        def build(params: Document) -> Model:
            others = {name: _as_input(values[name]) for name in passed} if is_traced(params) else {}
            model: Model = called_at(self.spec.build, values | others | params)
            return model

        params = {name: float(values[name]) for name in self.spec.gradient}  # type: ignore[arg-type]
        return Chain(build, params, timed=self.spec.when.is_timed)

    def _call(self, order: Order) -> _PointCall:
        spec = self.spec
        built, rbm = spec.builder.model(order.values)
        chain = self._chain(order.values, ())
        passed = [name for name in self._passed if _is_number(order.values.get(name))]
        if passed:
            shared = self._chain(order.values, passed)
            params: Stored = {name: float(order.values[name]) for name in spec.gradient}  # type: ignore[arg-type]
            chain = shared if _are_alike(shared, chain, params, timed=spec.when.is_timed) else chain
        return _PointCall(
            chain=chain,
            f=_of_parameters(spec.f, chain),
            timing=spec.when.timing(built, rbm),
            seed=order.seed,
            method=order.method,
            rtol=spec.rtol,
            atol=spec.atol,
            checkpoint=None,
            max_gaussians=spec.max_gaussians,
            out_of_budget=self.out_of_budget,
            names=names_of(built) if spec.f is None else None,
        )

    def start(self, orders: Sequence[Order]) -> Iterator[Alive | Answer]:
        return map(self._start, orders)

    def _start(self, order: Order) -> Alive | Answer:
        try:
            call = self._call(order)
        except InputError as error:
            return self.refusal(error)
        try:
            begun = begin_by_paths(call, None)
        except PathsFail:
            return self._answer(call, None)  # by differences, whose jobs run alone
        except InputError as error:
            return self.refusal(error)
        self._calls[begun.job] = call, begun
        return Alive(begun.job, call.names)

    def answer_after(self, alive: Alive, error: InputError) -> Answer:
        """The point is done again alone, where another mode may take over."""
        call, _ = self._calls.pop(alive.job)
        return self._answer(call, None)

    def answers(self, ended: Sequence[Alive]) -> Iterator[Answer]:
        return (self._answer(*self._calls.pop(alive.job)) for alive in ended)

    def _answer(self, call: _PointCall, begun: Begun | None) -> Answer:
        """Take a call from where it is to its end."""
        try:
            outcome = in_mode(call, None, begun)
        except InputError as error:
            return self.refusal(error)
        if outcome.of_check.cause in CUTS:  # the point is not finished, and is checked again when the sweep resumes
            raise Late if termination.requested() else KeyboardInterrupt
        result = result_of_outcome(outcome, 0.0, takes_params(call.f))
        columns = [flattened(getattr(result, name)) for name in NUMBERS]
        table = result.table()
        names = sorted(self.spec.gradient)  # as JAX orders a dict
        for name in self.spec.gradient:
            columns += [table[column][names.index(name) :: len(names)] for column in ("gradient", "low", "high")]
        labels = labels_of(outcome.job.problem, call.names)
        return Answer(labels, np.column_stack(columns), result.converged, result.reason, result.gaussians)


def _traced_numbers(chain: Chain, params: Stored, timed: bool) -> list[np.ndarray]:
    """The numbers of a chain's model when it is traced, and their derivatives in one direction."""

    def with_derivatives(params: Stored) -> list[Array]:
        direction = {name: jnp.ones_like(x) / (1 + place) for place, (name, x) in enumerate(params.items())}
        both = jax.jvp(lambda moved: jax.tree.leaves(as_rbm(chain.build(moved), timed)), (params,), (direction,))
        return [leaf for leaf in jax.tree.leaves(both) if leaf.dtype != jax.dtypes.float0]

    program = Program(with_derivatives, params)
    return [np.asarray(leaf, float) for leaf in program(program.take_constants(), params)]


def _are_alike(shared: Chain, own: Chain, params: Stored, timed: bool) -> bool:
    """Whether `build` gives one model at a point, whether its other parameters are arrays or plain numbers.

    It need not: an integer can overflow, and `round` or a `try` can go another way.
    """
    try:
        pairs = list(zip(*(_traced_numbers(chain, params, timed) for chain in (shared, own)), strict=True))
    except Exception:  # at this point, `build` needs one of the other numbers as it is
        return False

    def agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
        size = np.abs(theirs).max(initial=0, where=np.isfinite(theirs))
        return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=_AGREEMENT, atol=1e-7 * size)

    return all(agree(*pair) for pair in pairs)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _as_input(number: object) -> Array:
    """JAX writes a captured scalar into a trace, and passes a captured array to it."""
    return jnp.asarray(np.array([number]))[0]


def _of_parameters(f: UserFunction | None, chain: Chain) -> UserFunction | None:
    """A sweep's f as `gradient` takes it. If f reads the model, its derivative goes through the model too."""
    if not takes_params(f):
        return f

    def of_state(y: Array, params: Document, **keywords: Pushes | Array) -> PyTree:
        model = chain.build(params)
        bound = closed_over(own_params(model, f), model)
        assert bound is not None
        return bound(y, **keywords)

    return with_keywords_of(f, of_state)
