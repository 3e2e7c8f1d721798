"""The scales of a model that no formula gives them for: one in a box, or with a drift that depends on the state.

Pilot runs start paths low and high on the same noise, for longer and longer, until the two have met.
Where they then are gives each coordinate's size, and the time that it took gives the relaxation time.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxrbm.execution.batch import Sampler
from jaxrbm.execution.drawing import draws_of
from jaxrbm.model.scales import Scales
from jaxrbm.paths.schedule import RATIO, STRETCH, Phase, Resolution, Schedule
from jaxrbm.shapes import Columns, PerStation

MakeSampler = Callable[[Columns], Sampler]  # of the states, from a low and a high start

_LEAST_STEPS = 64  # in a pilot run
_MOST_STEPS = 2**15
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
    """What the host can tell of a model from its drift at some states.

    Attributes:
        drift: gives the drift at each column of states.
        variance: of each station's noise.
        upper: each station's upper bound, which may be infinite.
        solve: applies R^-1.
    """

    drift: Callable[[Columns], Columns]
    variance: PerStation
    upper: PerStation
    solve: Callable[[Columns], Columns]

    def first_spread(self) -> PerStation:
        """A guess at each coordinate's spread: the distance at which its drift overtakes its noise, within its box."""
        deviation = np.sqrt(np.where(self.variance > 0, self.variance, self.variance.max() or 1))
        distances = np.minimum(deviation[:, None] * np.geomspace(1e-8, 1e8, 65), self.upper[:, None])
        with np.errstate(invalid="ignore", over="ignore"):
            drift = self.drift(distances)
            # A push away from the face that fades within a few times the distance says nothing of the spread.
            fades = (drift > 0) & (np.roll(drift, -3, axis=1) < drift / 2)
            overtakes = (2 * distances * np.abs(drift) >= deviation[:, None] ** 2) & ~fades
        overtakes |= distances >= self.upper[:, None] / 3
        nearest = distances[np.arange(len(distances)), overtakes.argmax(axis=1)]
        in_deviations = nearest / deviation
        # A coordinate with no drift of its own is moved by the others, and is taken to go as far as any.
        is_found = overtakes.any(axis=1)
        farthest = in_deviations[is_found].max() if is_found.any() else 1.0
        return np.asarray(deviation * np.where(is_found, in_deviations, farthest))

    def scales_for(self, mean: PerStation, spread: PerStation, horizon: float) -> Scales:
        """The scales of exponential stations with this mean and spread, whose paths took `horizon` to meet."""
        noisy = self.variance > 0
        slowest = float(np.max(4 * spread[noisy] ** 2 / self.variance[noisy], initial=0)) or max(horizon / 4, 1.0)
        variance = np.where(noisy, self.variance, 4 * spread**2 / slowest)
        starts = np.clip(mean + np.outer([-_SPREADS, _SPREADS], spread), 0, self.upper)
        crossing_time = np.min(self.upper[noisy] ** 2 / self.variance[noisy], initial=np.inf)
        steepness = max(self._steepness(starts, spread), 1e-300)
        longest_step = min(crossing_time / _BOX_STEPS, _STIFF_STEP / steepness)
        return Scales(
            margins=variance / (2 * spread),
            variance=variance,
            net_variance=variance,
            solve=self.solve,
            seen_starts=starts,
            # Meeting within 2% of a spread from six spreads apart takes about six relaxation times.
            seen_relaxation=max(horizon / 6, slowest / 2),
            longest_step=float(self._step_for_ripples(starts, longest_step, usual_step=slowest / 4)),
        )

    def _changes(self, starts: Columns, distance: PerStation) -> Float[np.ndarray, "d pairs"]:
        """How much the drift differs between seeded pairs of states that are about this far apart."""
        random = np.random.default_rng(0)
        low, high = starts[:, :, None]
        here = low + (high - low) * random.random((len(distance), 65))
        move = distance[:, None] * random.choice([-1.0, 1.0], here.shape) * random.uniform(0.5, 1.5, here.shape)
        there = np.minimum(np.abs(here + move), self.upper[:, None])  # never on a face, where it may be unbounded
        return np.asarray(np.nan_to_num(np.abs(self.drift(there) - self.drift(here))))

    def _steepness(self, starts: Columns, spread: PerStation) -> float:
        """The drift's mean slope over about a spread, at the steepest station. The largest tenth is capped."""
        changes = self._changes(starts, spread)
        capped = np.minimum(changes, np.quantile(changes, 0.9, axis=1, keepdims=True))
        return float((capped.mean(axis=1) / spread).max())

    def _step_for_ripples(self, starts: Columns, longest_step: float, usual_step: float) -> float:
        """The longest step, made shorter if the drift often changes by much over the noise of a usual one."""
        noisy = self.variance > _QUIET * self.variance.max()
        if not noisy.any():
            return longest_step
        step = min(longest_step, usual_step)
        for _ in range(_HALVINGS):
            noise = np.sqrt(self.variance * step)
            usual_change = np.quantile(self._changes(starts, np.where(noisy, noise, 0)), 0.75, axis=1)
            if np.all(usual_change[noisy] * step <= _RIPPLE * noise[noisy]):
                break
            step /= 2
            longest_step = step
        return longest_step


def pilot_scales(survey: Survey, make_sampler: MakeSampler) -> Scales:
    """The scales that pilot runs show. They are not `settled` if the paths from the two starts never met."""
    spread = survey.first_spread()
    mean = np.minimum(spread, survey.upper / 2)
    horizon = 0.0
    for run in range(_RUNS):
        scales = survey.scales_for(mean, spread, horizon)
        horizon = max(2 * horizon, 2 * scales.slowest)
        step = min(scales.longest_step, max(scales.fastest, horizon / 1024) / 4)
        if horizon / step > _MOST_STEPS:
            if run > 0:
                break
            # The guess may be too wide, and reach where the drift is steep. A shorter run gives a better one.
            horizon = step * _MOST_STEPS / 4
        low, high = _last_states(make_sampler(scales.starts), max(horizon, _LEAST_STEPS * step), step)
        if not np.isfinite([low, high]).all():
            break
        assumed_spread = spread
        mean = np.hstack([low, high]).mean(axis=1)
        spread = np.maximum(low.std(axis=1), high.std(axis=1))
        spread = np.maximum(spread, 1e-6 * np.maximum(assumed_spread, np.abs(mean)))
        have_met = np.abs(high - low).mean(axis=1) <= _MET * spread
        began_far_apart = spread <= 2 * assumed_spread  # else their meeting shows nothing
        if np.all(have_met & began_far_apart):
            return survey.scales_for(mean, spread, horizon)
    return dataclasses.replace(survey.scales_for(mean, spread, horizon), settled=False)


def _last_states(sampler: Sampler, horizon: float, step: float) -> tuple[Columns, Columns]:
    """The states of one batch after this time, from the low start and from the high one, on the same noise."""
    blocks = STRETCH * int(np.ceil(horizon / step / RATIO / STRETCH))
    resolution = Resolution(step, _ITERATIONS)
    from_low = Phase(0, blocks, resolution, start=0)
    from_high = Phase(0, blocks, resolution, start=1, keep=0)  # keeps the state in which the first phase ended
    (draws,) = draws_of(sampler, Schedule((from_low, from_high)), stream=0, paths=sampler.width)
    return draws.kept[0], draws.last
