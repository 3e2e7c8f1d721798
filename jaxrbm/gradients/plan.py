"""Plans: an estimator with all its choices fixed, as data that a pure function reads."""

import dataclasses
import functools
import warnings
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxrbm.errors import AccuracyWarning
from jaxrbm.estimators.methods import Method
from jaxrbm.estimators.problems.posing import own_params, pose
from jaxrbm.estimators.problems.starts import Start
from jaxrbm.estimators.problems.when import When
from jaxrbm.estimators.questions.choice import make_job
from jaxrbm.execution.driver import Driver
from jaxrbm.functions.signatures import warn_if_f_expects_time
from jaxrbm.gradients.level_tables import LevelTable, tables_of

# A pickle of an earlier release looks for all of these classes in this module.
from jaxrbm.gradients.recipe import Origin, PlannedLevel, Recipe, TimeScales, recipe_of  # noqa: F401
from jaxrbm.identity import digest
from jaxrbm.model.arrays import Numbers, is_traced
from jaxrbm.model.matrices import Dense, Matrix
from jaxrbm.model.polynomial_root import Polynomial
from jaxrbm.model.rbm import Model, as_rbm
from jaxrbm.paths import noise
from jaxrbm.paths.martingales import Controls
from jaxrbm.paths.order import FEW_FACES, Order, Tour, dense_order
from jaxrbm.report.table import Table
from jaxrbm.shapes import Accuracy, Document, Stored, UserFunction

_PICKLE_VERSION = 2  # version 1 is a recipe, and has no number. A plan for an integral is version 3


class PlanNumbers(NamedTuple):
    """The leaves of a plan. `Origin` describes most of them.

    Attributes:
        tables: the levels.
        scales: the three numbers of `TimeScales`.
        order: of the LCP's iterations, if there are few faces. With more, the plan has a static tour instead.
        smoothing: the widths over which a comparison is smoothed.
        times: None in a plan that an earlier release made without them.
    """

    tables: tuple[LevelTable, ...]
    starts: Float[Dense, "2 d"]
    scales: Float[Dense, "3"]
    order: Order | None
    smoothing: Float[Dense, " outputs"] | None
    times: Float[Dense, " d"] | None = None
    margins: Float[Dense, " d"] | None = None
    controls: Controls | None = None
    inverse: Matrix | None = None
    slopes: Float[Dense, "outputs d"] | None = None
    fitted: Polynomial | None = None
    y0: Float[Dense, "states d"] | None = None


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["_numbers"],
    meta_fields=["_shape", "_tour", "_at", "converged", "reason", "_discount", "_cumulative"],
)
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """What `expectation` runs. It is a pytree whose leaves are its steps, weights and counts.

    Pass it to a jitted function as an argument, and a new plan of like size compiles nothing.

    Attributes:
        converged: whether the planning run reached its tolerance.
        reason: why not.
    """

    _numbers: PlanNumbers
    _shape: tuple[int, ...]
    _tour: Tour | None
    _at: float | tuple[float, ...] | None
    converged: bool
    reason: str
    _discount: float | None = None
    _cumulative: bool = False

    @property
    def levels(self) -> Table:
        """Each level's step, steps in a path, samples, batch width and weight."""
        rows = [row for table in self._numbers.tables for row in table.rows()]
        return Table([{"level": number} | row for number, row in enumerate(rows)])

    def __repr__(self) -> str:
        status = f", NOT CONVERGED: {self.reason}" if self.reason else ""
        if not all(isinstance(leaf, np.ndarray | np.generic | jax.Array) for leaf in jax.tree.leaves(self)):
            return f"Plan{status}"
        head = f"Plan for d = {self._numbers.starts.shape[-1]}{status}"
        return head if is_traced(self) else f"{head}\n{self.levels}"

    @functools.cached_property
    def _content(self) -> Hashable:
        """Equal for plans with equal numbers, so that a plan can also be a static argument."""
        leaves, structure = jax.tree.flatten(self)
        return id(self) if is_traced(self) else (structure, digest(*map(np.asarray, leaves)))

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plan) and self._content == other._content

    def __getstate__(self) -> Document:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if not self._cumulative:
            return fields | {"version": _PICKLE_VERSION}
        # An earlier release ignores the version. Without this field it fails, and does not run another question.
        fields["_until"] = fields.pop("_at")
        return fields | {"version": _PICKLE_VERSION + 1}

    def __setstate__(self, state: Stored) -> None:
        if "version" not in state:
            from jaxrbm import legacy

            state = legacy.upgraded_plan(state)
        state = {"_at": state.get("_until"), "_discount": None, "_cumulative": False} | dict(state)
        vars(self).update({field.name: state[field.name] for field in dataclasses.fields(self)})


def plan_of(recipe: Recipe, reason: str) -> Plan:
    """The plan that follows a recipe. `reason` says why its job missed its tolerance, if it did."""
    tour, origin = recipe.tour, recipe.origin
    has_few_faces = tour is not None and len(tour.sequence) <= FEW_FACES
    numbers = PlanNumbers(
        tables=tables_of(recipe.levels),
        starts=np.array([recipe.start, recipe.start] if origin is None else origin.starts),
        scales=np.array(recipe.scales),
        order=dense_order(tour) if tour and has_few_faces else None,
        smoothing=None if recipe.smoothing is None else np.array(recipe.smoothing),
    )
    at = discount = None
    cumulative = False
    if origin is not None:
        shared = ("times", "margins", "controls", "inverse", "slopes", "fitted", "y0")
        numbers = numbers._replace(**{name: getattr(origin, name) for name in shared})
        discount = origin.discount
        cumulative = origin.cumulative
        if origin.at is not None:
            at = tuple(origin.at.tolist()) if origin.at.ndim else float(origin.at)
    return Plan(numbers, recipe.shape, None if has_few_faces else tour, at, not reason, reason, discount, cumulative)


def plan(
    model: Model,
    f: UserFunction | None = None,
    *,
    at: Numbers | None = None,
    y0: Start | None = None,
    discount: float | None = None,
    cumulative: bool = False,
    rtol: Accuracy = 0.02,
    atol: Accuracy = 0.0,
    seed: noise.SeedLike = 0,
    method: Method | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Plan:
    """Fix the steps, levels and batch sizes with which `expectation` reaches a tolerance near `model`.

    It runs on the host, costs about one estimate, and takes the arguments of `estimate`. The tolerance
    is for the value: for a plan sized to a gradient's accuracy, take `gradient(...).plan`.
    """
    when = When(at, y0, discount, cumulative)
    if when.is_timed:
        warn_if_f_expects_time(f)
    rbm = as_rbm(model, timed=when.is_timed)
    problem = pose(rbm, own_params(model, f), seed, timing=when.timing(model, rbm), differentiated=True)
    job = make_job(problem, method, rtol, atol)  # before the clock starts, since there is no plan without it
    with Driver(max_seconds, progress) as driver:
        reason = job.ending(driver.attempt(job)).message
    if reason:
        warnings.warn(f"the plan does not reach the accuracy asked for: {reason}", AccuracyWarning, stacklevel=2)
    return plan_of(recipe_of(job), reason)
