"""The covariance matrix of the stations, as the mean of products about centres that earlier stages have placed."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrbm.distributions.quantity import Stages, half_width_of, misses_rtol, refuse_params, station_index
from jaxrbm.errors import InputError
from jaxrbm.estimators.estimate import state_notes
from jaxrbm.estimators.problems.starts import refuse_times
from jaxrbm.estimators.problems.tolerance import Tolerance, check_tolerance
from jaxrbm.estimators.result import Result, derived, ended_by, stop_of
from jaxrbm.execution.stops import REACHED, Cause, Stop, first_miss
from jaxrbm.limits import MOST_COVARIED, length_of
from jaxrbm.model.arrays import Numbers
from jaxrbm.model.labels import names_of
from jaxrbm.model.rbm import Model, as_rbm
from jaxrbm.shapes import PyTree

Chosen = Int[np.ndarray, " chosen"]
PerChosen = Float[np.ndarray, " chosen"]

_PRODUCTS_SHARE = 0.9  # of rtol. The rest is left for the errors of the centres
_CENTRES_SHARE = 0.08  # of a variance's tolerance, which the squared error of its centre may take
_CENTRINGS = 3  # the most stages that move the centres
_RESOLVED_ULPS = 4  # last digits of its mean, below which a station's standard deviation is round-off


class _Centres(NamedTuple):
    """What the stages before the products know of the chosen stations.

    Attributes:
        means: about which the products are taken.
        errors: the half-width of each mean.
        deviations: rough standard deviations, which are 0 where a station varies by no more than round-off.
        stop: why the means are no more accurate than they are.
    """

    means: PerChosen
    errors: PerChosen
    deviations: PerChosen
    stop: Stop


def _offsets(stages: Stages, index: Chosen, means: PerChosen, name: str, atol: PerChosen) -> Result:
    """The mean offset of each station from `means`, to within `atol`, and below it the rough mean square."""

    def offsets_and_squares(y: Array) -> Array:
        offsets = y[index] - means
        return jnp.stack([offsets, offsets**2])

    allowed = np.stack([atol, np.full(len(index), np.inf)])
    return stages.run(offsets_and_squares, share=0.3, name=name, rtol=0.0, atol=allowed)


def _centres(stages: Stages, index: Chosen, rough: Result, tolerance: Tolerance, dtype: np.dtype) -> _Centres:
    """The `rough` means, sharpened until their errors are small beside the standard deviations.

    Far from 0, a mean that is good to a share of itself may still be many standard deviations out.
    """
    means = np.nan_to_num(rough.value[index])
    errors = np.maximum(rough.high[index] - means, means - rough.low[index])
    rtol, atol = (np.broadcast_to(setting, (len(index),) * 2).diagonal() for setting in tolerance)
    wanted = np.full(len(index), np.inf)
    for centring in range(_CENTRINGS + 1):
        origin = means.astype(dtype).astype(float)  # as the kernels will hold it
        found = _offsets(stages, index, origin, f"centres{centring}", wanted)
        offsets, squares = np.nan_to_num(found.value)
        offset_errors = half_width_of(found)[0]
        is_sharper = np.isfinite(wanted) & (offset_errors < errors)
        means = np.where(is_sharper, origin + offsets, means)
        errors = np.where(is_sharper, offset_errors, errors)

        # This short run may miss a station that is seldom above 0. Such a one deviates by more than its mean.
        is_seldom_lifted = (means > 0) & (origin + offsets < means / 2)
        variances = np.maximum(squares - offsets**2, np.where(is_seldom_lifted, means**2, 0))
        is_resolved = np.sqrt(variances) > _RESOLVED_ULPS * np.finfo(dtype).eps * np.abs(means)
        enough = np.sqrt(_CENTRES_SHARE * (atol + rtol * variances))
        is_too_rough = is_resolved & (errors > enough)
        if not is_too_rough.any() or not found.converged or not np.isfinite(errors).all():
            break
        wanted = np.where(is_too_rough, 0.8 * enough, np.inf)  # with room, since the variances are rough
    deviations = np.where(is_resolved, np.sqrt(variances), 0)
    return _Centres(means, errors, deviations, first_miss(stop_of(found), stop_of(rough)))


def _chosen(model: Model, stations: Sequence[int | str] | None) -> Chosen:
    """The index of each station that the user named."""
    chosen = range(as_rbm(model).dim) if stations is None else stations
    if not isinstance(chosen, range):
        chosen = np.ravel(np.array(chosen, object)).tolist()
    count = length_of(chosen)
    if not 0 < count <= MOST_COVARIED:
        raise InputError(f"give stations= with 1 to {MOST_COVARIED} stations; there are {count}")
    return np.array([station_index(model, station) for station in chosen])


def covariance(
    model: Model,
    stations: Sequence[int | str] | None = None,
    *,
    rtol: float = 0.01,
    atol: Numbers | None = None,
    **options: PyTree,
) -> Result:
    """The steady-state covariance matrix of some stations, by default of all.

    Each variance is found to `rtol`. Many covariances of two stations are 0, so unless `atol` is given, theirs is
    `rtol` times the product of the two standard deviations; a note says where that decided.
    Other keywords are those of `estimate`.
    """
    refuse_times("covariance", options)
    refuse_params("covariance", options)
    stages = Stages(model, options)
    index = _chosen(model, stations)
    tolerance = check_tolerance(rtol, 0.0 if atol is None else atol, (len(index),) * 2)
    # The centres' errors enter as a product, so they need only the root of the tolerance.
    rough = stages.run(None, share=0.3, rtol=min(0.1, 0.25 * (np.min(rtol) or 0.01) ** 0.5), atol=0.0)
    centres = _centres(stages, index, rough, tolerance, as_rbm(model).dtype)
    means = centres.means
    is_pinned = centres.errors == 0  # a station that nothing can lift
    has_pinned = is_pinned[:, None] | is_pinned
    with np.errstate(invalid="ignore"):
        # Products about the centres can differ from the covariances by this much.
        slack = np.where(has_pinned, 0, np.outer(centres.errors, centres.errors))

    if atol is None:
        scale = np.outer(centres.deviations, centres.deviations)
        allowed = np.where(index[:, None] == index, 0, tolerance.rtol * scale)
        # No number of samples would bring a station that does not vary to a relative tolerance.
        left = np.where(scale > 0, np.maximum(allowed - slack, allowed / 2), np.inf)
    else:
        allowed = np.asarray(atol, float)
        left = np.maximum(allowed - slack, allowed / 2)
    # Where the products are the same job as in a checkpoint that had no stage for the centres, they keep its file.
    is_as_stored = atol is not None and np.array_equal(means, rough.value[index])
    products = stages.run(
        lambda y: jnp.outer(y[index] - means, y[index] - means),
        name="" if is_as_stored else "products",
        rtol=_PRODUCTS_SHARE * np.asarray(rtol),
        atol=left,
    )

    low, high = (np.where(has_pinned, 0, bound) for bound in (products.low - slack, products.high + slack))
    value = np.where(np.isnan(rough.value).any(), np.nan, products.value)  # without centres these are no covariances
    stop = REACHED
    if not np.all((high - low) / 2 <= allowed + tolerance.rtol * np.abs(value)):
        stop = _why_missed(products, centres, index[(centres.deviations == 0) & ~is_pinned])
    result = stages.finish(value=value, low=low, high=high, bias=products.bias + slack, **ended_by(stop))

    names = names_of(model)
    notes = [f"The stations are {', '.join(names[i] for i in index[:50])}.", *state_notes(model)] if names else []
    if atol is None and result.converged and (is_rough := misses_rtol(result, rtol) & ~has_pinned).any():
        notes.append(
            f"{is_rough.sum()} of the entries off the diagonal are known to the default atol, which is rtol times the "
            "product of the two standard deviations, and not to rtol alone. Give atol to change that."
        )
    settings = result.settings | {"stations": [names[i] for i in index] if names else index.tolist()}
    return derived(result, axis="stations", settings=settings, notes=(*notes, *products.notes))


def _why_missed(products: Result, centres: _Centres, unvarying: Chosen) -> Stop:
    """The stop of a covariance that is wider than was asked. The `unvarying` stations showed only round-off."""
    stop = first_miss(stop_of(products), centres.stop)
    if len(unvarying) and stop.is_reached:
        message = f"station {unvarying[0]} varies by no more than round-off, so rtol has no meaning for it; give atol"
        return Stop(Cause.NEVER_VARIED, message)
    return first_miss(stop, Stop(Cause.INACCURATE, "the means are too rough for this tolerance"))
