"""A smooth function of the means, with an interval that counts how they vary together.

A rough estimate of the means gives the objective's tangent. The tangent is the mean of one more f, which is estimated
like any other. What the tangent misses, within the rough intervals, counts as one more bias.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxrbm.errors import InputError
from jaxrbm.estimators.checkpoints import FilePath
from jaxrbm.estimators.problems.along_path import AlongPath
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.problems.timing import AtTimes
from jaxrbm.estimators.problems.tolerance import Tolerance, check_tolerance
from jaxrbm.estimators.problems.when import When
from jaxrbm.estimators.result import Result, stop_of
from jaxrbm.execution.driver import Driver
from jaxrbm.execution.stops import CUTS, Cause, Stop, first_miss, out_of_time
from jaxrbm.functions.observable import keywords_of, takes_params, with_keywords_of
from jaxrbm.functions.outputs import TreeLayout, flattened
from jaxrbm.paths import noise
from jaxrbm.shapes import Accuracy, PyTree, UserFunction

# Each row is an output. Its first column is the value, and the others are the derivatives by any parameters.
Rows = Float[np.ndarray, "outputs columns"]

_MISSED_SHARE = 0.15  # of the tolerance, which is left for what the tangent misses
_MOST_STAGES = 8
_SHARPEST = 0.05  # of rtol
_TRIED_POINTS = 128  # within the rough intervals
_MOST_NUMBERS = 2**24  # in the tangent's weights
_ROUND_OFF_ULPS = 4
_TOO_CURVED = Stop(
    Cause.INACCURATE, "the objective bends too much within the intervals of the means; it may have a kink or a pole"
)


class Stage(NamedTuple):
    """What differs between the estimates of one objective."""

    f: UserFunction | None
    when: When
    rtol: Accuracy
    atol: Accuracy
    seed: noise.SeedLike
    max_seconds: float | None
    checkpoint: FilePath | None


class Found(NamedTuple):
    """A stage's result, with its numbers as rows."""

    result: Result
    value: Rows
    half_width: Rows

    @classmethod
    def of(cls, result: Result, derivatives: Float[np.ndarray, "3 outputs parameters"] | None = None) -> "Found":
        """`derivatives` are those of a gradient, with the two ends of their intervals."""
        numbers = np.array([flattened(tree)[:, None] for tree in (result.value, result.low, result.high)])
        value, low, high = numbers if derivatives is None else np.concatenate([numbers, derivatives], axis=2)
        return cls(result, value, np.maximum(high - value, value - low))


def at_means(objective: UserFunction, means: PyTree, params: PyTree) -> PyTree:
    """A user's function of the means, whether or not it takes the parameters too."""
    with jax.default_matmul_precision("highest"):  # a GPU would otherwise multiply in TF32
        return objective(means, params) if takes_params(objective) else objective(means)


@dataclasses.dataclass(frozen=True)
class Objective:
    """A function of the means of a problem.

    Attributes:
        params: its second argument, and that of f if f takes one.
        is_differentiated: whether the rows have the derivatives by `params`.
    """

    function: UserFunction
    problem: Problem
    params: PyTree
    is_differentiated: bool = False

    def of(self, means: Float[Array, " outputs"], params: PyTree) -> PyTree:
        try:
            return at_means(self.function, self.problem.observable.shaped(means), params)  # type: ignore[arg-type]
        except (TypeError, IndexError, KeyError, jax.errors.JAXTypeError) as error:
            raise InputError(
                f"objective cannot be traced by JAX on the means of f: {type(error).__name__}: "
                f"{str(error).splitlines()[0]}\nIt is objective(means) or objective(means, params), in jax.numpy."
            ) from error

    def rows(self, of_means: Float[Array, "outputs columns"]) -> Float[Array, "results columns"]:
        """The objective's rows from those of the means, by the chain rule."""
        if not self.is_differentiated:
            return _flat(self.of(of_means[:, 0], self.params))[:, None]
        point, as_params = ravel_pytree(self.params)

        def after(move: Array) -> Array:
            return _flat(self.of(of_means[:, 0] + (of_means[:, 1:] * move[None]).sum(axis=1), as_params(point + move)))

        return jnp.column_stack([after(0 * point), jax.jacrev(after)(0 * point)])


def _flat(tree: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) * 1.0 for leaf in jax.tree.leaves(tree)])


class Tangent:
    """The objective's tangent at a rough estimate of the means.

    Attributes:
        value: the objective's rows there.
        missed: how far the tangent is from the objective, within the rough intervals.
        doubt: how far those intervals can move the tangent.
    """

    def __init__(self, objective: Objective, rough: Found):
        self._objective = objective
        dtype = objective.problem.model.dtype
        self._centre = np.nan_to_num(rough.value, nan=1.0, posinf=1.0, neginf=1.0).astype(dtype)
        self._shape = jax.eval_shape(objective.of, self._centre[:, 0], objective.params)
        half_width = np.nan_to_num(rough.half_width, nan=np.inf, posinf=np.inf)
        moves = _directions(half_width.shape) * np.where(np.isfinite(half_width), half_width, 0)

        def near_centre(centre: Array, moves: Array) -> tuple[Array, Array, Array, Array]:
            value, along = jax.linearize(objective.rows, centre)
            by_means = jax.jacfwd(lambda means: objective.rows(centre.at[:, 0].set(means)))(centre[:, 0])
            gaps = jax.lax.map(lambda move: objective.rows(centre + move) - value - along(move), moves)
            return value, by_means, jnp.abs(gaps).max(axis=0), jnp.abs(jax.lax.map(along, moves)).max(axis=0)

        results = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(self._shape))
        if results * self._centre.size > _MOST_NUMBERS:
            raise InputError(f"the objective has {results:,} outputs, which is too many for so many means")
        found = jax.jit(near_centre)(self._centre, moves.astype(dtype))
        self.value, self._by_means, missed, self.doubt = (np.asarray(x, float) for x in found)
        if np.isfinite(half_width).all() and not np.isfinite([self.value.sum(), self._by_means.sum()]).all():
            raise InputError(f"the objective or its derivative is not finite at E f = {rough.result.value}")
        round_off = _ROUND_OFF_ULPS * np.finfo(dtype).eps * np.abs(self._by_means) @ np.abs(self._centre[:, 0])
        is_known = np.isfinite(missed) & np.isfinite(half_width).all()
        self.missed: Rows = np.where(is_known, missed + round_off, np.inf)

    def half_widths(self, of_means: Float[np.ndarray, " outputs"]) -> Float[np.ndarray, " results"]:
        """How far the objective's values can move if each mean moves by so much, all in the worst direction."""
        slopes = np.abs(self._by_means[:, 0])
        return np.asarray(np.sum(slopes * np.where(slopes > 0, of_means, 0), axis=1))

    def shaped(self, flat: Float[np.ndarray, " results"]) -> PyTree:
        """A tree like the objective's result."""
        return TreeLayout.of(self._shape).unflatten(flat)

    def flat(self, name: str, setting: Accuracy) -> Float[np.ndarray, " results"]:
        """`rtol` or `atol` for each output of the objective."""
        return TreeLayout.of(self._shape).spread(name, setting)

    def stage(self, f: UserFunction | None, when: When) -> tuple[UserFunction, When]:
        """An f whose mean is the tangent, and when to read it."""
        objective = self._objective
        problem = objective.problem
        dtype = problem.model.dtype
        timing = problem.timing
        totals = timing.weights()
        copies, entries = problem.observable.copy_numbers, problem.observable.entry_numbers
        weights = np.zeros((*self.value.shape, len(totals), entries.max() + 1), dtype)
        weights[..., copies, entries] = np.nan_to_num(self._by_means)
        centres = np.zeros(weights.shape[-2:], dtype)
        centres[copies, entries] = self._centre[:, 0] / np.where(totals > 0, totals, 1)[copies]
        constant = self.value.copy()
        constant[:, 1:] -= self._by_means[:, 0] @ self._centre[:, 1:]  # which the slopes of f bring back
        counts_at, when, total = _over_times(problem, when)
        constant = (np.nan_to_num(constant) / total).astype(dtype)
        point = ravel_pytree(objective.params)[0] if objective.is_differentiated else None
        own_keywords = keywords_of(f)

        def tangent(y: Array, params: PyTree, **keywords: Array) -> PyTree:
            given = {name: keywords[name] for name in own_keywords}
            values = y if f is None else f(y, params, **given) if takes_params(f) else f(y, **given)
            gaps = _flat(values)[None] - centres
            if counts_at is not None:
                gaps = jnp.where(counts_at(keywords["t"])[:, None], gaps, 0)
            rows = constant + jnp.sum(weights * gaps[None, None], axis=(2, 3))
            flat = rows[:, 0]
            if point is not None:
                flat += jnp.sum(rows[:, 1:] * (ravel_pytree(params)[0] - point)[None], axis=1)
            return TreeLayout.of(self._shape).unflatten(flat)

        def of_state(y: Array, **keywords: Array) -> PyTree:
            return tangent(y, objective.params, **keywords)

        wrapper = tangent if objective.is_differentiated else of_state
        return with_keywords_of(f, wrapper, *["t"] * (counts_at is not None)), when


def _directions(shape: tuple[int, ...]) -> Float[np.ndarray, "points outputs columns"]:
    """Corners, edges and faces of a cube, at which a tangent is tried."""
    generator = np.random.default_rng(0)
    corners = generator.choice([-1.0, 1.0], (_TRIED_POINTS // 2, *shape))
    corners[0] = 1
    corners[_TRIED_POINTS // 4 :] *= generator.random(corners[_TRIED_POINTS // 4 :].shape) < 0.5
    return np.concatenate([corners, -corners])


def _over_times(problem: Problem, when: When) -> tuple[Callable[[Array], Array] | None, When, float]:
    """How one f stands for a sum over several times.

    Returns which of the times count at a time t, when to read that f, and what an f of 1 then gives.
    """
    timing = problem.timing
    total = float(timing.weights().max()) or 1.0
    if not problem.observable.copies:
        return None, when, total
    assert isinstance(timing, AtTimes)
    at = timing.at.astype(problem.model.dtype)
    if isinstance(timing, AlongPath):
        return lambda t: t < at, when._replace(at=timing.at.max()), total
    times = timing.times
    edges = np.r_[-np.inf, (times[:-1] + times[1:]) / 2, np.inf].astype(at.dtype)
    slots = np.searchsorted(times, timing.at)
    return lambda t: (edges[slots] <= t) & (t < edges[slots + 1]), when._replace(is_summed=True), len(times)


def _allowed(rtol: np.ndarray, atol: np.ndarray, rows: Rows) -> Rows:
    """The half-width that each number may have. A derivative's goes by the largest in its row."""
    sizes = np.abs(rows)
    sizes[:, 1:] = sizes[:, 1:].max(axis=1, keepdims=True, initial=0)
    return np.asarray(atol[:, None] + rtol[:, None] * sizes)


class Outcome(NamedTuple):
    """The tangent's estimate, what to add to its half-widths, why it ended, and the Gaussians of all stages."""

    found: Found
    missed: Rows
    stop: Stop
    gaussians: int


def estimate_objective(objective: Objective, asked: Stage, run: Callable[[Stage], Found]) -> Outcome:
    """The objective to the tolerance that is `asked`, from the stages that `run` estimates."""
    stages = _Stages(objective, asked, run)
    outcome = stages.outcome(known=None)
    if outcome.stop == _TOO_CURVED and stages.may_sharpen:  # the rough means made the objective seem larger than it is
        outcome = stages.outcome(known=outcome.found.value)
    return outcome


class _Stages:
    """The estimates of one objective: of the means, ever sharper, and of the tangent at the last of those."""

    def __init__(self, objective: Objective, asked: Stage, run: Callable[[Stage], Found]):
        self._objective = objective
        self._asked = asked
        self._run = run
        self._clock = Driver(asked.max_seconds, progress=False)
        self._rtol = min(float(np.min(leaf)) for leaf in jax.tree.leaves(asked.rtol)) or 0.01
        self._accuracy = min(0.15, (0.3 + 0.4 * objective.is_differentiated) * math.sqrt(max(self._rtol, 1e-6)))
        self._results: list[Result] = []
        self._rough = self._means()

    @property
    def may_sharpen(self) -> bool:
        has_room = self._accuracy > _SHARPEST * self._rtol and len(self._results) < _MOST_STAGES
        return has_room and self._rough.result.cause not in CUTS and bool(np.isfinite(self._rough.half_width).all())

    def _stage(self, share: float, **changes: PyTree) -> Found:
        """One more estimate, in a share of the time that is left. After one that was cut short, none is kept."""
        asked = self._asked
        number = len(self._results)
        is_kept = asked.checkpoint and not any(result.cause in CUTS for result in self._results)
        file = f"{asked.checkpoint}.{number}" if number else asked.checkpoint
        seconds = share * max(self._clock.seconds_left, 0) if share else 0.0  # infinity stands for no limit
        seed = noise.fold(noise.host_seed(asked.seed), number)
        found = self._run(
            asked._replace(seed=seed, max_seconds=seconds, checkpoint=file if is_kept else None, **changes)
        )
        self._results.append(found.result)
        return found

    def _means(self) -> Found:
        return self._stage(0.4, rtol=self._accuracy, atol=0.0)

    def _sharp_tangent(self, known: Rows | None) -> tuple[Tangent, Tolerance]:
        """A tangent that misses little of the tolerance, if the objective is as `known`; and that tolerance."""
        while True:
            tangent = Tangent(self._objective, self._rough)
            tolerance = check_tolerance(tangent.flat("rtol", self._asked.rtol), tangent.flat("atol", self._asked.atol))
            size = np.abs(tangent.value) + tangent.doubt / 2 if known is None else known
            worst = np.max(tangent.missed / np.maximum(_MISSED_SHARE * _allowed(*tolerance, size), 1e-300))
            if worst <= 0.8 or not self.may_sharpen:
                return tangent, tolerance
            self._accuracy *= float(np.clip(0.7 / np.sqrt(worst), 0.25, 0.6))
            self._rough = self._means()

    def outcome(self, known: Rows | None) -> Outcome:
        tangent, tolerance = self._sharp_tangent(known)
        rough = self._rough.result
        f, when = tangent.stage(self._asked.f, self._asked.when)
        has_ended = not np.isfinite(self._rough.half_width).all() or rough.cause == Cause.INTERRUPTED
        rtol, atol = jax.tree.map(lambda x: (1 - _MISSED_SHARE) * np.asarray(x), (self._asked.rtol, self._asked.atol))
        found = self._stage(0 if has_ended else 1, f=f, when=when, rtol=rtol, atol=atol)

        stop = stop_of(rough if has_ended else found.result)
        if rough.cause in (Cause.HEAVY_TAIL, Cause.DERIVATIVE):  # then the rough intervals are in doubt
            stop = first_miss(stop, stop_of(rough))
        allowed = _allowed(*tolerance, found.value)
        if np.any(tangent.missed > np.maximum(allowed - found.half_width, _MISSED_SHARE * allowed)):
            stop = first_miss(stop, stop_of(rough) if rough.cause in CUTS else _TOO_CURVED)
        if stop.cause == Cause.TIME_LIMIT and self._clock.max_seconds is not None:
            stop = out_of_time(self._clock.max_seconds)
        return Outcome(found, tangent.missed, stop, sum(result.gaussians for result in self._results))


def widened(result: Result, by: Float[np.ndarray, " outputs"]) -> dict[str, PyTree]:
    """The fields of a result whose values have so much more bias."""
    bias = TreeLayout.of(result.value).unflatten(by)
    return {
        "low": jax.tree.map(np.subtract, result.low, bias),
        "high": jax.tree.map(np.add, result.high, bias),
        "bias": jax.tree.map(np.add, result.bias, bias),
    }
