"""The public path simulator: checks its arguments, and picks the LCP iterations where it can."""

import math
import warnings

import jax
import numpy as np
from jaxtyping import Float

from jaxrbm.compiling import Size, bounded_jit
from jaxrbm.errors import AccuracyWarning, InputError, real, suggestion, whole
from jaxrbm.estimators.problems.iterations import Convergence, damped, for_paths
from jaxrbm.estimators.problems.starts import Start, check_states
from jaxrbm.execution.devices import device_strategy
from jaxrbm.functions.faulty_roots import warn_of_roots
from jaxrbm.limits import MOST_ITERATIONS, MOST_PATHS, MOST_STEPS, MOST_STORED, check_count, check_memory
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.labels import names_of
from jaxrbm.model.matrices import Dense, LowRank
from jaxrbm.model.rbm import RBM, Model, as_rbm, faces_of, is_classic, polynomial_of, scales_of, stability_of
from jaxrbm.paths.dynamics import dynamics_of
from jaxrbm.paths.guards import once_differentiable
from jaxrbm.paths.noise import SeedLike, seed_words
from jaxrbm.paths.order import Tour, order_of
from jaxrbm.paths.trajectories import Layout, Paths, trajectories
from jaxrbm.shapes import PerStation

Visited = Float[np.ndarray, "paths points d"]

_TRACED_ITERATIONS = 64

_WATCHED_PATHS = 8  # those with the largest starts, on which round-off is judged
_WATCHED_POINTS = 32  # of each
_FETCHED_WHOLE = 10**7  # stored numbers, up to which a copy to the host costs less than compiling a selection
_LEAST_NOISE = 2.0  # last digits of the state in a step's standard deviation. Rounding then adds 2% to the variance
_DITHERING_NOISE = 0.5  # last digits, from which the noise makes rounding unbiased, so any drift is kept on average
_LOST_SHARE = 0.02  # of the drift or of the time, that may be lost without a warning
_VISIBLE = 4.0  # last digits that the loss must add up to over the horizon, for the result to show it
_NEAR_REST = 1e-3  # of the state: a drift that turns round within this distance has brought the path to its rest

_dynamics_of = bounded_jit(lambda model, fitted: dynamics_of(model, fitted=fitted), Size.FOLD)
_steered = bounded_jit(lambda steering, y, times: steering(y, 1.0, times=times), Size.SMALL)


def simulate(
    model: Model,
    *,
    horizon: float,
    step: float,
    paths: int | None = None,
    seed: SeedLike = 0,
    y0: Start | None = None,
    scheme: str = "bridge",
    iterations: int | None = None,
    every: int = 1,
) -> Paths:
    """Simulate paths of Y and L. Pure: the model, `seed` and `y0` may be traced.

    Unless they are, an `AccuracyWarning` says when the steps are so small beside the state that round-off loses them.

    Args:
        horizon: the time to cover, rounded up to a whole number of stored points.
        step: the time step.
        paths: how many; by default one for each start. A path's noise depends on the seed and its index alone.
        y0: the start: a number, a state, or a state for each path, such as a `sample`. By default it is 0, or
            the nearest state within the bounds.
        scheme: "bridge" also reflects the dip within each step, and has far less bias. "grid" is the
            paper's step, for which Y is 0 wherever L grows.
        iterations: LCP iterations in a step. By default they are chosen from the model and doubled
            until the residual is negligible. Under jit, vmap or grad nothing can be checked, so there
            are 64: look at `residual`.
        every: store one state in this many.

    Examples:
        >>> from jaxrbm import families
        >>> simulate(families.harrison_tandem(), horizon=1.0, step=0.1, paths=3).Y.shape
        (3, 11, 2)
    """
    rbm = as_rbm(model, timed=True)
    step = real("step", step, above=0)
    every = whole("every", every)
    if scheme not in ("bridge", "grid"):
        raise InputError(f"unknown scheme {scheme!r}. {suggestion(scheme, ('bridge', 'grid'))}")
    steps = _count_steps(real("horizon", horizon, above=0), step, every, rbm.dtype)
    start, words = check_states(y0, rbm, names_of(model), in_box=False), seed_words(seed)
    paths = len(start) if paths is None else whole("paths", paths, at_most=MOST_PATHS)
    if len(start) not in (1, paths):
        raise InputError(f"y0 has {len(start)} states, and there are {paths} paths: give one state, or one for each")
    _check_storage(rbm, paths, steps // every + 1)
    warn_of_roots(rbm.steering, rbm.volatility)

    fitted = polynomial_of(rbm)
    is_known = not is_traced((rbm, start, words)) and not is_traced(dynamics := _dynamics_of(rbm, fitted))
    is_plain = is_classic(rbm) and (is_traced(rbm) or stability_of(rbm).kind is None)
    order = None
    if not is_plain and not isinstance(spill := jax.eval_shape(_dynamics_of, rbm, fitted).spill, LowRank):
        # Updating all faces at once can swing for ever, unless R is an M-matrix.
        tour = Tour.through(tuple(range(faces_of(rbm))))
        order = order_of(spill, tour if is_traced(rbm) else damped(tour, rbm), values_known=False)

    def run(count: int) -> Paths:
        layout = Layout(steps, paths, every, scheme == "bridge", device_strategy().loops(count))
        model, first = once_differentiable((rbm, start))
        return trajectories(layout, model, first, words, np.asarray(step, rbm.dtype), count, order, fitted)

    if iterations is not None:
        result = run(whole("iterations", iterations, at_most=MOST_ITERATIONS))
    elif not is_known:
        result = run(_TRACED_ITERATIONS)
    else:
        speeds = np.abs(rbm.drift) + (scales_of(rbm).margins if is_plain else 0)
        move = float(np.max(np.sqrt(np.maximum(np.asarray(dynamics.variance), 0) * step) + speeds * step))
        convergence = Convergence(scales_of(rbm), dynamics.spill, None, False) if is_plain else None
        result, shortfall = for_paths(run, convergence, step, move)
        if shortfall:
            warnings.warn(shortfall, AccuracyWarning, stacklevel=2)
    if is_known and not is_traced(result):
        loss = _loss_to_round_off(rbm, np.asarray(dynamics.variance, float), start, result, step, steps)
        if loss:
            warnings.warn(loss, AccuracyWarning, stacklevel=2)
    return result


def _count_steps(horizon: float, step: float, every: int, dtype: np.dtype) -> int:
    """The steps of a path that covers the horizon with a whole number of stored points."""
    floats = np.finfo(dtype)
    if step < float(floats.tiny) or max(horizon, step) > float(floats.max):
        raise InputError(f"{dtype} cannot hold a step of {step:g} with a horizon of {horizon:g}. Use another unit.")
    points = max(1.0, np.ceil(horizon / (step * every) * (1 - 1e-6)))
    if every * points > MOST_STEPS:
        raise InputError(f"horizon / step is {every * points:.3g}, and a path can have at most 2^31 steps")
    return every * int(points)


def _check_storage(model: RBM, paths: int, points: int) -> None:
    """Refuse so many paths of so many stored points if their Y and L are too large."""
    way_out = "Ask for fewer paths at a time, or store fewer points with every=."
    stored = paths * points * (model.dim + faces_of(model))
    check_count(f"numbers in {paths:,} paths of {points:,} stored points", stored, MOST_STORED, way_out)
    # The scan's output is copied once, into the order of the result.
    check_memory(f"{paths:,} paths of {points:,} stored points", 2 * stored * model.dtype.itemsize, way_out)


def _loss_to_round_off(
    model: RBM, variance: PerStation, start: Float[Dense, "states d"], result: Paths, step: float, steps: int
) -> str:
    """A warning if the drift or the noise of a step is too small beside the state's last digit, or the empty string."""
    states, times = _watched(result, start)
    last_digit = np.spacing(np.abs(states)).astype(float)
    noise = np.sqrt(np.maximum(variance, 0) * step)
    is_noise_lost = (noise < _LEAST_NOISE * last_digit) & (noise * math.sqrt(steps) > _VISIBLE * last_digit)
    lost = {"noise": is_noise_lost.mean(axis=1) > _LOST_SHARE}

    is_biased = (noise < _DITHERING_NOISE * last_digit) & (states != 0)
    if is_biased.any():
        drift, is_at_rest = _drift_at(model, states, times)
        move = np.abs(drift) * step
        error = np.where(is_biased & ~is_at_rest, np.minimum(move, last_digit / 2), 0).mean(axis=1)
        is_visible = error * steps > _VISIBLE * last_digit.mean(axis=1)
        lost["drift"] = is_visible & (error > _LOST_SHARE * move.mean(axis=1))

    is_lost = np.any(list(lost.values()), axis=0)
    if not is_lost.any():
        return ""
    path, station = np.argwhere(is_lost)[0]
    parts = " and the ".join(part for part in sorted(lost) if lost[part][path, station])
    largest = np.abs(states[path, :, station]).max()
    wider_floats = "turn on JAX's x64 mode and give the model in float64, " if model.dtype == np.float32 else ""
    return (
        f"steps are lost to round-off: station {station} reaches {largest:.6g}, where the last digit of "
        f"{model.dtype} is worth {np.spacing(largest):.2g}. That is too coarse for the {parts} in a step of {step:g}. "
        f"To keep them, {wider_floats}take a longer step, or shift the origin so that the state is smaller."
    )


def _watched(result: Paths, start: Float[Dense, "states d"]) -> tuple[Visited, Float[np.ndarray, " points"]]:
    """Some of the stored states, and their times. They are on the paths that start highest, and evenly spread."""
    count, points, _ = result.Y.shape
    paths = np.arange(min(count, _WATCHED_PATHS))
    if len(start) > 1:
        paths = np.argsort(-np.abs(np.asarray(start)).max(axis=1))[:_WATCHED_PATHS]
    chosen = np.unique(np.linspace(0, points - 1, _WATCHED_POINTS).round().astype(int))
    stored = np.asarray(result.Y) if result.Y.size <= _FETCHED_WHOLE else result.Y
    states = np.asarray(stored[paths[:, None], chosen[None]])
    return np.nan_to_num(states, posinf=0), np.asarray(result.times)[chosen]


def _drift_at(model: RBM, states: Visited, times: Float[np.ndarray, " points"]) -> tuple[Visited, np.ndarray]:
    """The drift at these states, and whether each is so near a point of rest that a lost step does no harm."""
    constant = np.asarray(model.drift, float)
    steering = model.steering
    if steering is None:
        return np.broadcast_to(constant, states.shape), np.zeros(states.shape, bool)

    def drift(share: float) -> Visited:
        columns = (states + share * np.abs(states)).reshape(-1, model.dim).T
        steered = _steered(steering, columns, np.tile(times, len(states)))
        return np.asarray(constant + np.nan_to_num(np.asarray(steered, float)).T.reshape(states.shape))

    return drift(0.0), (drift(-_NEAR_REST) > 0) & (drift(_NEAR_REST) < 0)
