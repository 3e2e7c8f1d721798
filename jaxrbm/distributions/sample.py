"""Independent draws from the stationary law. The levels measure their bias before any is drawn."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxrbm.distributions.draw_bias import DrawBias
from jaxrbm.errors import InputError, real, whole
from jaxrbm.estimators.controller.job import Job
from jaxrbm.estimators.controller.ladder import LadderState
from jaxrbm.estimators.controller.stopping import DIVERGED
from jaxrbm.estimators.estimate import state_notes
from jaxrbm.estimators.problems.posing import pose
from jaxrbm.estimators.questions.steady_biases import steady_ladder
from jaxrbm.estimators.result import ended_by
from jaxrbm.execution.batch import Draws
from jaxrbm.execution.drawing import Drawing
from jaxrbm.execution.driver import Driver
from jaxrbm.execution.stops import Cause, first_miss
from jaxrbm.limits import MOST_PATHS, check_count, host_bytes
from jaxrbm.model.labels import names_of
from jaxrbm.model.rbm import Model, as_rbm
from jaxrbm.paths.noise import SeedLike
from jaxrbm.paths.schedule import Schedule
from jaxrbm.report import plots
from jaxrbm.report.table import Report, Table, distinct
from jaxrbm.report.workbook import check_size
from jaxrbm.shapes import Document, PerStation

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_STREAM = 2**31 + 2  # of noise that no level uses
_PLOTTED = 12
_USUAL_BYTES = 2**33  # the memory for draws, where the machine's cannot be read


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Sample(Report):
    """Draws from the stationary law. It prints as a summary, and its DataFrame, CSV and JSON hold the draws.

    Attributes:
        Y: a draw in each row.
        names: of the stations, if they have any.
        bias: for each station, the measured bound on the bias of its mean and of its spread, relative to the
            smaller of the two.
        converged: whether all are within `rtol`.
        reason: why not, or the empty string.
        settings: the burn-in and the last step.
    """

    Y: Float[np.ndarray, "n d"]
    names: tuple[str, ...] | None
    bias: PerStation
    converged: bool
    reason: str
    notes: tuple[str, ...]
    settings: Document
    seconds: float
    _cause: Cause = Cause.UNKNOWN

    @property
    def cause(self) -> Cause:
        """Why the measuring of the bias ended, as a `Cause` that can be compared."""
        return Cause.REACHED if self.converged else self._cause

    @property
    def _labels(self) -> list[str]:
        return distinct(self.names or [str(n) for n in range(self.Y.shape[1])])

    def table(self) -> Table:
        return Table.of_columns(dict(zip(self._labels, self.Y.T.tolist())))

    def sheets(self) -> dict[str, Table]:
        check_size("Results", len(self.Y) + 1, self.Y.shape[1])  # before a table of that size is built
        return super().sheets()

    def to_dataframe(self) -> pandas.DataFrame:
        """A column for each station."""
        import pandas

        return pandas.DataFrame(self.Y, columns=self.names and list(self.names))

    def remarks(self) -> list[str]:
        status = "Converged" if self.converged else f"NOT CONVERGED: {self.reason}"
        return [f"{status}. {len(self.Y):,} independent draws in {self.seconds:.3g} s.", *self.notes]

    def sections(self) -> list[Table | str]:
        median, high = np.quantile(self.Y, [0.5, 0.95], axis=0)
        numbers = {"mean": self.Y.mean(axis=0, dtype=float), "median": median, "95%": high, "relative bias": self.bias}
        return [
            Table.of_columns({"station": self._labels} | {k: x.tolist() for k, x in numbers.items()}),
            *self.remarks(),
        ]

    def to_dict(self) -> Document:
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {"format": "jaxrbm.sample", "version": 1} | public

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the distribution functions of the stations, or of the 12 largest. Returns the axes."""
        ax = plots.axes(ax)
        for station in np.sort(np.argsort(-self.Y.mean(axis=0))[:_PLOTTED]):
            plots.name_line(ax.ecdf(self.Y[:, station]), self._labels[station])
        ax.set(xlabel="state", ylabel="share of the draws at or below")
        plots.legend(ax)
        return ax


def _check_memory(n: int, row_bytes: int, max_bytes: float | None) -> None:
    """Refuse `n` draws of so many bytes each if they would not fit in `max_bytes`, or in half the memory."""
    if max_bytes is None:
        max_bytes = host_bytes() / 2 if math.isfinite(host_bytes()) else _USUAL_BYTES
    if n * row_bytes > real("max_bytes", max_bytes, above=0):
        raise InputError(
            f"n = {n:,} draws need {n * row_bytes / 1e9:.3g} GB, over the limit on memory of {max_bytes / 1e9:.3g} GB. "
            "Draw fewer at a time, each time with another seed, or raise max_bytes."
        )


def _last_states(job: Job, schedule: Schedule, n: int, driver: Driver) -> Float[np.ndarray, "n d"]:
    """The states in which `n` paths of the job's sampler end this schedule."""
    model = job.problem.model
    states = np.empty((n, model.dim), model.dtype)

    def take(first: int, draws: Draws) -> None:
        last = job.problem.domain.inside(draws.last).T[: n - first]
        states[first : first + len(last)] = last * ~job.problem.pinned

    driver.finish(Drawing(job.sampler, schedule, _STREAM, n, take))
    return states


def sample(
    model: Model,
    n: int,
    *,
    rtol: float = 0.02,
    seed: SeedLike = 0,
    max_bytes: float | None = None,
    progress: bool | None = None,
) -> Sample:
    """`n` independent draws from the stationary law.

    Args:
        model: an RBM, in a box or controlled too, or a network, whose draws are states of its Brownian model.
        rtol: the bias allowed in each station's mean and spread, relative to the smaller of the two. With
            `lower` or a `domain`, it is relative to the spread.
        max_bytes: the most memory for the draws, by default half the machine's.

    Examples:
        >>> from jaxrbm import families
        >>> sample(families.harrison_tandem(), 100).Y.shape
        (100, 2)
    """
    rbm = as_rbm(model)
    n = whole("n", n)
    rtol = real("rtol", rtol, above=0)
    _check_memory(n, rbm.dim * rbm.dtype.itemsize, max_bytes)
    check_count("draws", n, MOST_PATHS, "Draw fewer at a time, each time with another seed.")
    with Driver(progress=progress) as driver:
        question = DrawBias.of(pose(rbm, None, seed), rtol)
        job = Job.begin(question)
        driver.finish(job)
        assert isinstance(job.state, LadderState)
        ladder = steady_ladder(job.state)
        schedule = ladder.draw_schedule()
        states = _last_states(job, schedule, n, driver)
    stop = job.ending(cut=None)
    if not np.isfinite(states).all():
        stop = first_miss(stop, DIVERGED)
    return Sample(
        Y=states,
        names=names_of(model),
        bias=question.relative_bias(job.state),
        notes=(*question.notes(), *state_notes(model)),
        settings={"rtol": rtol, "burn_in": schedule.horizon, "step": ladder.step_of(ladder.levels - 1)},
        seconds=driver.seconds_used,
        **ended_by(stop),
    )
