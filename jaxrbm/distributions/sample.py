"""Independent draws from the stationary law. The levels measure their bias before any is drawn."""

from __future__ import annotations

import dataclasses
import os
import time
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrbm.errors import InputError, real, whole
from jaxrbm.estimators import controller, levels, stopping
from jaxrbm.estimators.allocation import ratio
from jaxrbm.estimators.errorbars import ErrorBars, level_weights
from jaxrbm.estimators.estimate import state_notes
from jaxrbm.estimators.job import Job
from jaxrbm.estimators.ladder import AdaptiveMLMC
from jaxrbm.estimators.levels import Run
from jaxrbm.estimators.outputs import Tolerance, means
from jaxrbm.estimators.problem import Problem
from jaxrbm.estimators.state import REACHED, Stop
from jaxrbm.execution.driver import drive
from jaxrbm.execution.progress import progress_bar
from jaxrbm.execution.runner import draws_of
from jaxrbm.functions.observable import with_params
from jaxrbm.model.rbm import Model, as_rbm, needs_pilot
from jaxrbm.paths.noise import SeedLike
from jaxrbm.report import plots
from jaxrbm.report.table import Report, Table
from jaxrbm.shapes import Document, PerOutput, PerStation

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_STREAM = 2**31 + 2  # of noise that no level uses
_MOST_PATHS = 2**18  # of a level that measures the bias
_CHUNK_NUMBERS = 2**20  # of the states that are drawn at once, which bounds the memory beside `Y`
_PLOTTED = 12
_SPREAD = np.e / 2  # an exponential law's mean, over its mean distance from that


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

    @property
    def _labels(self) -> list[str]:
        return list(self.names or map(str, range(self.Y.shape[1])))

    def table(self) -> Table:
        return Table.of_columns(dict(zip(self._labels, self.Y.T.tolist())))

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
        return {"format": "jaxrbm.sample", "version": 1} | vars(self)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the distribution functions of the stations, or of the 12 largest. Returns the axes."""
        ax = plots.axes(ax)
        for station in np.sort(np.argsort(-self.Y.mean(axis=0))[:_PLOTTED]):
            ax.ecdf(self.Y[:, station], label=self._labels[station])
        ax.set(xlabel="state", ylabel="share of the draws at or below")
        ax.legend()
        return ax


def _bias_and_scale(bars: ErrorBars) -> tuple[PerOutput, PerOutput, PerOutput]:
    """A draw's bias, the part of it that is surely the last step's, and the scale of each output's station.

    A draw has the last level's step, so it also lacks what the estimate extrapolates beyond that.
    """
    beyond, noise = level_weights(len(bars.means))[-1] - 1, 2 * np.sqrt(bars.variances[-1] / bars.counts[-1])
    last, (mean, distance) = np.abs(bars.means[-1]), np.abs(bars.value).reshape(2, -1)
    scale = np.tile(np.minimum(mean, _SPREAD * distance), 2)
    return bars.bias + beyond * (last + noise), beyond * np.maximum(last - noise, 0), scale


def _decide(job: Run) -> Stop | None:
    """Only the biases count. Samples are added just to measure them more sharply."""
    if (is_sound := controller.check(job)) is not True:
        return is_sound or None
    bars = controller.measure(job)
    bias, of_step, scale = _bias_and_scale(bars)
    allowed = job.tolerance.rtol * scale
    too_wide = (bias > allowed) & (scale > 0)
    if not too_wide.any():
        return REACHED
    changed, stuck = controller.cut_biases(job, bars, stopping.Goal(allowed, allowed, allowed, []), too_wide)
    if changed or (np.any((of_step > allowed / 3) & too_wide) and levels.deepen(job)):
        return None
    if np.any(stuck.outputs & too_wide):
        return stuck.stop
    if max(samples.drawn for samples in job.state.samples) >= _MOST_PATHS:
        return Stop("bias", "the bias could not be shown to be within rtol")
    for number, samples in enumerate(job.state.samples):
        samples.target = samples.drawn * (1 if number == 1 else 2)  # level 0 says nothing of a bias
    return None


_BIASES = dataclasses.replace(controller.ADAPTIVE, decide=_decide, has_interval=lambda job: False)


def _check_memory(n: int, row_bytes: int, max_bytes: float | None) -> None:
    if max_bytes is None:
        max_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2 if hasattr(os, "sysconf") else 2**33
    if n * row_bytes > real("max_bytes", max_bytes, above=0) or n >= 2**32:
        raise InputError(
            f"n = {n:,} draws need {n * row_bytes / 1e9:.3g} GB, over the limit on memory of {max_bytes / 1e9:.3g} GB. "
            "Draw fewer at a time, each time with another seed, or raise max_bytes."
        )


def _draws(job: Run, n: int, progress: bool | None) -> Float[np.ndarray, "n d"]:
    model, width, schedule = job.problem.model, job.sampler.width, job.ladder.draw_schedule()
    states, chunk = (
        np.empty((n, model.dim), model.dtype),
        width * int(np.clip(_CHUNK_NUMBERS // model.dim // width, 8, 256)),
    )
    with progress_bar(progress, total=n, unit="draw") as bar:
        for first in range(0, n, chunk):
            drawn = draws_of(job.sampler, schedule, _STREAM, range(first, min(first + chunk, n), width))
            last = np.hstack([draws.last for draws in drawn]).T[: n - first]
            states[first : first + chunk] = np.clip(last, 0, model.upper) * ~job.problem.pinned
            bar.update(len(last))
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
        rtol: the bias allowed in each station's mean and spread, relative to the smaller of the two.
        max_bytes: the most memory for the draws, by default half the machine's.

    Examples:
        >>> from jaxrbm import families
        >>> sample(families.harrison_tandem(), 100).Y.shape
        (100, 2)
    """
    began, rbm, n, rtol = time.monotonic(), as_rbm(model), whole("n", n), real("rtol", rtol, above=0)
    _check_memory(n, rbm.dim * rbm.dtype.itemsize, max_bytes)
    scales = Problem(rbm, None, seed).scales
    centre = scales.starts.mean(axis=0) if needs_pilot(rbm) else scales.sizes
    problem = Problem(rbm, with_params(lambda y, centre: jnp.stack([y, jnp.abs(y - centre)]), centre), seed)
    problem.scales = scales  # so that a pilot runs once
    job = Job(problem, means(problem), _BIASES, AdaptiveMLMC(control_variates=False), Tolerance.of(rtol, 0))
    job.state.stage = "kept"
    if drive(controller.begin(job), None, progress):
        raise KeyboardInterrupt
    states, bias, reason = _draws(job, n, progress), np.full(rbm.dim, np.inf), job.reason
    if job.state.stop not in (stopping.DIVERGED, stopping.UNSETTLED):
        measured, _, scale = _bias_and_scale(controller.measure(job))
        bias = ratio(measured, scale).reshape(2, -1).max(axis=0)
    if not np.isfinite(states).all():
        reason = reason or stopping.DIVERGED.message
    return Sample(
        Y=states,
        names=getattr(model, "names", None),
        bias=bias,
        converged=not reason,
        reason=reason,
        notes=(*job.estimator.notes(job), *state_notes(model)),
        settings={
            "rtol": rtol,
            "burn_in": job.ladder.draw_schedule().horizon,
            "step": job.ladder.step_of(job.ladder.levels - 1),
        },
        seconds=time.monotonic() - began,
    )
