"""The long-run rates of pushing on the faces. Rare ones get further stages, as far as those are affordable."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxrbm.distributions.quantity import Stages, half_width_of, misses_rtol, refuse_params
from jaxrbm.estimators.problems.posing import pose
from jaxrbm.estimators.problems.starts import refuse_times
from jaxrbm.estimators.problems.tolerance import check_tolerance
from jaxrbm.estimators.problems.trial_states import push_scale
from jaxrbm.estimators.result import NUMBERS, Result, derived, ended_by, stop_of
from jaxrbm.execution.stops import CUTS, Cause, Stop, first_miss
from jaxrbm.functions.observable import Pushes
from jaxrbm.model.arrays import Numbers
from jaxrbm.model.labels import names_of
from jaxrbm.model.rbm import RBM, Model, as_rbm
from jaxrbm.paths.domains import Box
from jaxrbm.shapes import PyTree, UserFunction

PerFace = Float[np.ndarray, "*faces"]
WhichFaces = Bool[np.ndarray, "*faces"]

_DEFAULT_RTOL = 0.01
_RARE = 0.01  # of the largest rate. The default atol is rtol times this, and a rate below it is rare
_AFFORDABLE = 1e8  # Gaussians for one stage of the rare rates, which take some seconds on a CPU
_SEARCH = 2e6  # Gaussians of a stage, after which a face that was never pushed is looked for no longer
_NARROWING = 3  # the factor by which a stage narrows the interval of a rate whose size is not yet known
_EARLY_GAIN = 8  # times the relative half-width, by which the square-root law overstates the cost; found by trial
_NAMED_FACES = 3  # the most that a note lists


def _rates(y: Array, *, pushes: Pushes) -> Array:
    return jnp.stack(pushes)


def _rates_in_polyhedron(y: Array, *, pushes: Pushes) -> Array:
    return pushes.lower


class _Faces(NamedTuple):
    """The f that gives a model's rates, which of its outputs have a face, and their labels."""

    rates: UserFunction
    exist: WhichFaces
    labels: tuple[str, ...]

    @classmethod
    def of(cls, model: Model, rbm: RBM) -> "_Faces":
        if (domain := rbm.domain) is not None:
            return cls(
                _rates_in_polyhedron, np.ones(domain.faces, bool), tuple(f"face {j}" for j in range(domain.faces))
            )
        exist = np.isfinite(Box.of(*jax.device_get((rbm.lower, rbm.upper))).bounds(np.zeros(rbm.dim)))
        names = names_of(model) or range(rbm.dim)
        return cls(_rates, exist, tuple(f"{side} {name}" for side in ("lower", "upper") for name in names))


def _forecast_growth(half_width: PerFace, rate: PerFace, rtol: np.ndarray) -> PerFace:
    """The factor on a stage's work that would bring each rate to `rtol`.

    A wide interval is mostly room for hits that were not seen, which shrinks faster than the sampling error does.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = half_width / rate
        growth = (relative / rtol) ** 2 / (1 + _EARLY_GAIN * relative)
    return np.asarray(growth)


def _with_rare_rates(stages: Stages, f: UserFunction, first: Result, is_rare: WhichFaces, rtol: np.ndarray) -> Result:
    """The `first` result, with each rare rate narrowed to `rtol` unless that is seen to cost too much."""
    best = first
    latest = first
    is_sought = is_rare
    for number in itertools.count():
        half_width = half_width_of(best)
        is_placed = half_width <= best.value / 2
        # A few hits may put a rate far too low, so until it is placed its cost is forecast from its upper bound.
        growth = _forecast_growth(half_width, np.where(is_placed, best.value, best.high), rtol)
        growth = np.maximum(growth, np.where(is_placed, 1, _NARROWING**2))  # the next stage alone may cost this much
        is_sought = is_sought & misses_rtol(best, rtol) & (latest.gaussians * growth <= _AFFORDABLE)
        is_sought &= (best.value > 0) | (latest.gaussians <= _SEARCH)
        if not is_sought.any() or not latest.converged:
            break
        atol = np.where(is_sought, np.where(is_placed, 0, half_width / _NARROWING), np.inf)
        latest = stages.run(f, name=f"rare{number}", rtol=np.where(is_placed, rtol, 0), atol=atol)
        is_narrower = is_sought & (half_width_of(latest) < half_width)
        best = derived(best, **{x: np.where(is_narrower, getattr(latest, x), getattr(best, x)) for x in NUMBERS})
    if latest.cause in CUTS:
        return derived(best, **ended_by(stop_of(latest)))
    return best


def _about_unmeasured(result: Result, faces: WhichFaces, labels: Sequence[str]) -> str:
    """A clause that names the faces whose rates were too rare to measure, with what is known of each."""
    places = np.flatnonzero(faces)
    ranges = [
        f"{labels[place]} (between {result.low.flat[place]:.2g} and {result.high.flat[place]:.2g})"
        for place in places[:_NAMED_FACES]
    ]
    more = f" and {len(places) - len(ranges)} more" if len(places) > len(ranges) else ""
    return f"not measured to rtol, since pushes there are too rare: {', '.join(ranges)}{more}"


def push_rates(model: Model, *, rtol: Numbers | None = None, atol: Numbers | None = None, **options: PyTree) -> Result:
    """The long-run rate of pushing on each face. With a `domain` there is one for each row of its normals.

    Else the shape is (2, d). Row 0 is the rate of L at the lower faces, a station's idleness. Row 1 is that of V
    at the upper faces, its loss or blocking. A rate is 0 where there is no bound. Other keywords are as in `estimate`.

    Args:
        rtol: by default 0.01.
        atol: by default `rtol` times a hundredth of the largest rate, or of the rate that the noise alone would
            give; a note says where that decided. A rate under that hundredth is then measured to `rtol` alone if some
            seconds suffice. If not, a note says that it was not measured, and a call that gave `rtol` does not
            converge. With `atol=0` the run takes as long as the rarest rate needs.

    Examples:
        >>> import jaxrbm
        >>> rates = push_rates(jaxrbm.RBM([0.0], [[2.0]], upper=[4.0]))
        >>> bool(rates.low[1, 0] < 0.25 < rates.high[1, 0])
        True
    """
    refuse_times("push_rates", options)
    refuse_params("push_rates", options)
    rbm = as_rbm(model)
    f, has_face, labels = _Faces.of(model, rbm)
    relative = _DEFAULT_RTOL if rtol is None else rtol
    tolerance = check_tolerance(relative, 0.0 if atol is None else atol, has_face.shape)
    stages = Stages(rbm, options)

    def run(absolute: np.ndarray) -> Result:
        return stages.run(f, rtol=relative, atol=np.where(has_face, absolute, np.inf))

    def finished(found: Result) -> Result:
        rates = found.mapped(lambda rates: np.where(has_face, np.maximum(rates, 0), 0), axis="face", labels=labels)
        cost = stages.finish()
        return derived(rates, gaussians=cost.gaussians, seconds=cost.seconds)

    if atol is not None:
        return finished(run(tolerance.atol))

    largest = np.nan_to_num(stages.run(f, share=0.2, rtol=0.0, atol=np.inf).value).max()
    scale = max(largest, push_scale(pose(rbm, None, 0).scales))
    default_atol = _RARE * np.asarray(relative) * scale
    first = run(check_tolerance(relative, default_atol).atol)
    if not first.converged:
        return finished(first)
    is_rare = has_face & (first.value < _RARE * scale)
    result = finished(_with_rare_rates(stages, f, first, is_rare, tolerance.rtol))

    is_rough = has_face & misses_rtol(result, tolerance.rtol)
    notes = list(result.notes)
    stop = stop_of(result)
    if is_rough.any():
        notes.append(
            f"{is_rough.sum()} of the {has_face.sum()} rates are known to the default atol of "
            f"{np.max(default_atol):.3g}, and not to rtol alone. Give atol to change that."
        )
    if (is_rough & is_rare).any():
        unmeasured = _about_unmeasured(result, is_rough & is_rare, labels)
        notes.append(f"Some rates were {unmeasured}.")
        if rtol is not None:
            way_out = "give atol to say how small a rate matters, or atol=0 to run for as long as it takes"
            stop = first_miss(stop, Stop(Cause.BUDGET, f"some rates were {unmeasured}; {way_out}"))
    return derived(result, notes=tuple(notes), **ended_by(stop))
