"""A model's noise, as the host reads it at states of its choice."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.problems.drift_in_time import Times
from jaxrbm.estimators.problems.survey import Variances
from jaxrbm.execution.devices import quick_jit
from jaxrbm.functions.observable import Observable
from jaxrbm.model import linear
from jaxrbm.model.rbm import RBM
from jaxrbm.paths.domains import Domain
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.paths.volatility import AtFaces, Factors
from jaxrbm.shapes import Columns, Faces, States


@dataclasses.dataclass(eq=False)
class HostNoise:
    """The noise of a model whose kernels read these dynamics."""

    model: RBM
    dynamics: Dynamics

    def variances(self, y: Columns, times: Times | None = None) -> Variances:
        """The variances of noise that depends on the state, at these states and times."""
        inputs = jax.tree.map(lambda x: x.astype(self.model.dtype), (y, times))
        found = _variances(self.dynamics.volatility, self.dynamics.domain, *inputs)
        return Variances(*(np.asarray(own, float) for own in found))

    def along(self, directions: Columns, states: Columns) -> Float[np.ndarray, " columns"]:
        """The variance of the noise along each of these directions, at the state in the same column."""
        model = self.model
        if model.volatility is None:
            return linear.quadratic_form(model.covariance, model.factor, directions)
        factors = _factors(self.dynamics.volatility, self.dynamics.domain, states.astype(model.dtype))
        values = np.asarray(factors.values, float)
        shocks = values * directions if values.ndim == 2 else np.einsum("dks,ds->ks", values, directions)
        return np.asarray((shocks**2).sum(axis=0))

    @functools.cached_property
    def at_faces(self) -> AtFaces:
        """How noise that depends on the state behaves next to each face."""
        found: AtFaces = jax.device_get(_at_faces(self.dynamics))
        return found


def _variances_at(volatility: Observable, domain: Domain, y: States, times: jax.Array | None) -> tuple[States, Faces]:
    factors = Factors.at(volatility, domain, y, times)
    return factors.variances(), factors.face_variances(domain)


_variances = quick_jit(_variances_at)
_factors = quick_jit(Factors.at)
_at_faces = quick_jit(Dynamics.at_faces)
