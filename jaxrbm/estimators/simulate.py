"""The public path simulator: checks its arguments, and picks the LCP iterations where it can."""

import math
import warnings

import jax
import numpy as np

from jaxrbm.compiling import Size, bounded_jit
from jaxrbm.errors import AccuracyWarning, InputError, real, suggestion, whole
from jaxrbm.estimators.problems.iterations import Convergence, damped, for_paths
from jaxrbm.estimators.problems.starts import Start, check_states
from jaxrbm.execution.devices import device_strategy
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.matrices import LowRank
from jaxrbm.model.rbm import Model, as_rbm, faces_of, polynomial_of, scales_of, stability_of
from jaxrbm.paths.dynamics import dynamics_of
from jaxrbm.paths.guards import once_differentiable
from jaxrbm.paths.noise import SeedLike, seed_words
from jaxrbm.paths.order import Tour, order_of
from jaxrbm.paths.trajectories import Layout, Paths, trajectories

_TRACED_ITERATIONS = 64

_dynamics_of = bounded_jit(lambda model, fitted: dynamics_of(model, fitted=fitted), Size.FOLD)


def simulate(
    model: Model,
    *,
    horizon: float,
    step: float,
    paths: int | None = None,
    seed: SeedLike = 0,
    y0: Start = 0.0,
    scheme: str = "bridge",
    iterations: int | None = None,
    every: int = 1,
) -> Paths:
    """Simulate paths of Y and L. Pure: the model, `seed` and `y0` may be traced.

    Args:
        horizon: the time to cover, rounded up to a whole number of stored points.
        step: the time step.
        paths: how many; by default one for each start. A path's noise depends on the seed and its index alone.
        y0: the start: a number, a state, or a state for each path, such as a `sample`.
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
    rbm, step, every = as_rbm(model), real("step", step, above=0), whole("every", every)
    if scheme not in ("bridge", "grid"):
        raise InputError(f"unknown scheme {scheme!r}. {suggestion(scheme, ('bridge', 'grid'))}")
    steps = every * max(1, math.ceil(real("horizon", horizon, above=0) / (step * every) * (1 - 1e-6)))
    if steps >= 2**31:
        raise InputError(f"horizon / step is {steps:.3g}, and a path can have at most 2^31 steps")
    start, words = check_states(y0, rbm, getattr(model, "names", None), in_box=False), seed_words(seed)
    paths = len(start) if paths is None else whole("paths", paths)
    if len(start) not in (1, paths):
        raise InputError(f"y0 has {len(start)} states, and there are {paths} paths: give one state, or one for each")

    fitted = polynomial_of(rbm)
    is_known = not is_traced((rbm, start, words)) and not is_traced(dynamics := _dynamics_of(rbm, fitted))
    is_plain = rbm.upper is None and rbm.steering is None and (is_traced(rbm) or stability_of(rbm).kind is None)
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
        return run(whole("iterations", iterations))
    if not is_known:
        return run(_TRACED_ITERATIONS)
    scales = scales_of(rbm)
    move = float(np.max(np.sqrt(scales.variance * step) + (is_plain * scales.margins + np.abs(rbm.drift)) * step))
    result, shortfall = for_paths(
        run, Convergence(scales, dynamics.spill, None, False) if is_plain else None, step, move
    )
    if shortfall:
        warnings.warn(shortfall, AccuracyWarning, stacklevel=2)
    return result
