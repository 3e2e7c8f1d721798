"""The scales of a model that no formula gives them for: one in a box, or with a drift that depends on the state.

Pilot runs start paths low and high on the same noise, for longer and longer, until the two have met.
Where they then are gives each coordinate's size, and the time that it took gives the relaxation time.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxrbm.execution.batch import Sampler
from jaxrbm.execution.runner import draws_of
from jaxrbm.model.scales import Scales
from jaxrbm.paths.schedule import RATIO, STRETCH, Phase, Resolution, Schedule
from jaxrbm.shapes import Columns, PerStation

Drift = Callable[[Columns], Columns]
MakeSampler = Callable[[Columns], Sampler]  # of the states, from two starts

_STEPS = (64, 2**15)  # the fewest and the most in a pilot run
_RUNS = 14  # each twice as long as the last, or more
_ITERATIONS = 8
_MET = 0.02  # the mean distance between the two paths, over a coordinate's spread, at which they have met
_BOX_STEPS = 16  # in the time that noise takes to cross a box. A step then all but never reaches both sides
_STIFF_STEP = 0.5  # over the drift's steepest slope; at 2, freezing the drift for a step is unstable
_RIPPLE = 0.7  # of a step's noise, by which the drift's change over that noise may move the state
_HALVINGS = 12
_QUIET = 1e-4  # of the largest variance. A coordinate with less follows the others, and not its noise
_SPREADS = 3  # from the mean to either start


@dataclasses.dataclass(frozen=True)
class Survey:
    """What the host can tell of a model from its drift at some states."""

    drift: Drift
    variance: PerStation
    upper: PerStation
    solve: Callable[[Columns], Columns]

    def first_spread(self) -> PerStation:
        """The distance at which a coordinate's drift overtakes its noise, within its box."""
        deviation = np.sqrt(np.where(self.variance > 0, self.variance, self.variance.max() or 1))
        trials = np.minimum(deviation[:, None] * np.geomspace(1e-8, 1e8, 65), self.upper[:, None])
        with np.errstate(invalid="ignore", over="ignore"):
            drift = self.drift(trials)
            # A push away from the face that fades within a few times the distance says nothing of the spread.
            fades = (drift > 0) & (np.roll(drift, -3, axis=1) < drift / 2)
            overtaken = (2 * trials * np.abs(drift) >= deviation[:, None] ** 2) & ~fades
        overtaken |= trials >= self.upper[:, None] / 3
        # A coordinate with no drift of its own is moved by the others.
        roots = trials[np.arange(len(trials)), overtaken.argmax(axis=1)] / deviation
        found = overtaken.any(axis=1)
        return np.asarray(deviation * np.where(found, roots, roots[found].max() if found.any() else 1.0))

    def scales_for(self, mean: PerStation, spread: PerStation, horizon: float) -> Scales:
        """The scales of stations that have this spread, as if each were exponential."""
        noisy = self.variance > 0
        slowest = float(np.max(4 * spread[noisy] ** 2 / self.variance[noisy], initial=0)) or max(horizon / 4, 1.0)
        variance = np.where(noisy, self.variance, 4 * spread**2 / slowest)
        starts = np.clip(mean + np.outer([-_SPREADS, _SPREADS], spread), 0, self.upper)
        crossing = np.min(self.upper[noisy] ** 2 / self.variance[noisy], initial=np.inf)
        longest = min(crossing / _BOX_STEPS, _STIFF_STEP / max(self._steepness(starts, spread), 1e-300))
        longest = self._smooth_step(starts, longest, slowest / 4)
        # Meeting within 2% of a spread from six spreads apart takes about six relaxation times.
        relaxation = max(horizon / 6, slowest / 2)
        return Scales(variance / (2 * spread), variance, variance, self.solve, starts, relaxation, float(longest))

    def _changes(self, starts: Columns, distance: PerStation) -> Float[np.ndarray, "d pairs"]:
        """How much the drift differs between seeded pairs of states that are this far apart."""
        random = np.random.default_rng(0)
        here = starts[0, :, None] + (starts[1] - starts[0])[:, None] * random.random((len(distance), 65))
        move = distance[:, None] * random.choice([-1.0, 1.0], here.shape) * random.uniform(0.5, 1.5, here.shape)
        there = np.minimum(np.abs(here + move), self.upper[:, None])  # never on a face, where it may be unbounded
        return np.asarray(np.nan_to_num(np.abs(self.drift(there) - self.drift(here))))

    def _steepness(self, starts: Columns, spread: PerStation) -> float:
        """How fast the drift changes between states about a spread apart, relative to the change of state."""
        changes = self._changes(starts, spread)
        return float(
            (np.minimum(changes, np.quantile(changes, 0.9, axis=1, keepdims=True)).mean(axis=1) / spread).max()
        )

    def _smooth_step(self, starts: Columns, longest: float, usual: float) -> float:
        """`longest`, or a step over whose noise the drift seldom changes by much, as a ripple would make it."""
        noisy, step = self.variance > _QUIET * self.variance.max(), min(longest, usual)
        for _ in range(_HALVINGS if noisy.any() else 0):
            noise = np.sqrt(self.variance * step)
            own = np.where(noisy, noise, 0)
            if np.all((np.quantile(self._changes(starts, own), 0.75, axis=1) * step <= _RIPPLE * noise)[noisy]):
                break
            longest = step = step / 2
        return longest


def pilot_scales(survey: Survey, sampler: MakeSampler) -> Scales:
    spread = survey.first_spread()
    mean = np.minimum(spread, survey.upper / 2)
    horizon, settled = 0.0, False
    for _ in range(_RUNS):
        scales = survey.scales_for(mean, spread, horizon)
        horizon = max(2 * horizon, 2 * scales.slowest)
        step = min(scales.longest_step, max(scales.fastest, horizon / 1024) / 4)
        if horizon / step > _STEPS[1]:
            break
        low, high = _run(sampler, scales, max(horizon, _STEPS[0] * step), step)
        if not np.isfinite([low, high]).all():
            break
        both = np.hstack([low, high])
        earlier = spread
        mean, spread = both.mean(axis=1), np.maximum(low.std(axis=1), high.std(axis=1))
        spread = np.maximum(spread, 1e-6 * np.maximum(earlier, np.abs(mean)))
        # The starts must have been far enough apart for their meeting to show anything.
        if np.all((np.abs(high - low).mean(axis=1) <= _MET * spread) & (spread <= 2 * earlier)):
            settled = True
            break
    return dataclasses.replace(survey.scales_for(mean, spread, horizon), settled=settled)


def _run(sampler: MakeSampler, scales: Scales, horizon: float, step: float) -> tuple[Columns, Columns]:
    """The states after this time from the low start and from the high one."""
    blocks, resolution = STRETCH * int(np.ceil(horizon / step / RATIO / STRETCH)), Resolution(step, _ITERATIONS)
    schedule = Schedule((Phase(0, blocks, resolution, start=0), Phase(0, blocks, resolution, start=1, keep=0)))
    (draws,) = draws_of(sampler(scales.starts), schedule, 0, [0])
    return draws.kept[0], draws.last
