"""The time and space scales of a model, and the constants of the paper's assumptions."""

import concurrent.futures
import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxrbm.compiling import Size, bounded_jit
from jaxrbm.model import linear
from jaxrbm.model.factors import SMALL, noise_factor
from jaxrbm.model.matrices import Matrix, Sparse, is_structured, structure
from jaxrbm.model.polynomial_root import Polynomial
from jaxrbm.shapes import PerStation

_STARTS = np.array([[0.0], [3.0]])  # in typical sizes. A station exceeds the second a twentieth of the time
_PROBES = 64
_MANY, _ROUGH = 5000, 0.01  # stations, beyond which the probes are taken a few at a time, and solved to this error
_noise_factor = bounded_jit(
    lambda covariance, factor, fitted: noise_factor(covariance, factor, fitted=fitted), Size.FOLD
)


@dataclasses.dataclass(frozen=True)
class Scales:
    """What the host knows of each station before it simulates. R is scaled to a unit diagonal.

    Attributes:
        margins: delta = -R^-1 mu; after a pilot run, the margins that would give the sizes that it saw.
        variance: the diagonal of Sigma.
        net_variance: the diagonal of R^-1 Sigma R^-T.
        solve: applies R^-1.
        seen_starts, seen_relaxation: from a pilot run, two opposite corners of the states, and the relaxation time.
        longest_step: beyond which a step would not resolve a box, or a drift that depends on the state.
        settled: False if a pilot run never saw the model forget its start.
        jumps: the times at which a drift was seen to jump.
        faces: in a polyhedron, the scales of the distances from its faces.
    """

    margins: PerStation
    variance: PerStation
    net_variance: PerStation
    solve: linear.Solver
    seen_starts: Float[np.ndarray, "2 d"] | None = None
    seen_relaxation: float | None = None
    longest_step: float = math.inf
    settled: bool = True
    jumps: tuple[float, ...] = ()
    faces: "Scales | None" = None

    @classmethod
    def stack(cls, of_models: "Sequence[Scales]") -> "Scales":
        """The scales of several models of one size, with those as a first axis. Only `times` and `sizes` follow."""
        arrays = zip(*((own.margins, own.variance, own.net_variance) for own in of_models))
        margins, variance, net_variance = map(np.array, arrays)
        return cls(margins, variance, net_variance, of_models[0].solve)

    @functools.cached_property
    def starts(self) -> Float[np.ndarray, "2 d"]:
        """A state below the usual ones, and one above."""
        return _STARTS * self.sizes if self.seen_starts is None else self.seen_starts

    @functools.cached_property
    def times(self) -> PerStation:
        """The time over which each station's drift overtakes its noise."""
        return np.asarray(np.maximum(self.variance, self.net_variance) / self.margins**2)

    @functools.cached_property
    def sizes(self) -> PerStation:
        """A guess at each station's mean. Noise from upstream counts for less, as queues there absorb some."""
        return np.asarray(np.maximum(self.variance, self.net_variance / 3) / (2 * self.margins))

    @functools.cached_property
    def slowest(self) -> float:
        return float(self.times.max()) or 1.0  # a model with no noise has no scale of its own

    @functools.cached_property
    def own_times(self) -> PerStation:
        """Each station's time scale between visits to the boundary, which feedback does not lengthen.

        A station with little noise of its own moves with its neighbours.
        """
        times = np.maximum(self.variance, self.net_variance / 16) / self.margins**2
        return times[times > 1e-12 * times.max()] if times.any() else np.ones(1)

    @functools.cached_property
    def fastest(self) -> float:
        return float(min(self.own_times.min(), self.of_faces.own_times.min()))

    @property
    def of_faces(self) -> "Scales":
        """The scales by which the LCP's residual is judged, with an entry for each of its rows."""
        return self.faces or self

    @functools.cached_property
    def relaxation_time(self) -> float:
        """The slowest station's inverse spectral gap, or twice the time to drain the network if longer."""
        if self.seen_relaxation is not None:
            return self.seen_relaxation
        drain = self.solve((self.variance / (2 * self.margins))[:, None])[:, 0] / self.margins
        return 2 * max(self.slowest, float(drain.max()))


def measure(
    covariance: Matrix | None,
    factor: Matrix | None,
    fitted: Polynomial | None,
    reflection: Matrix,
    margins: np.ndarray,
    solve: linear.Solver,
) -> Scales:
    """The scales of a checked model: exact if it is small or dense, else from seeded probes."""
    d = len(margins)
    given = factor if covariance is None else covariance
    assert given is not None
    if d <= SMALL or not (is_structured(reflection) or is_structured(given)):
        full = linear.dense(given)
        full = full @ full.T if covariance is None else full
        net = solve(solve(full).T).diagonal()
        return Scales(margins, np.maximum(full.diagonal(), 0), np.maximum(net, 0), solve)
    if isinstance(factor, Sparse):  # any root will do, and this one is at hand
        root, variance = factor, np.bincount(factor.rows, np.asarray(factor.values, float) ** 2, d)
    else:
        with jax.ensure_compile_time_eval():
            root, variance = jax.device_get(_noise_factor(covariance, factor, fitted))
    generator, shocks = np.random.default_rng(0), structure(root).on_host()
    roughly = linear.unit_solver(reflection, _ROUGH) if d > _MANY else solve
    at_once = _PROBES // (8 if d > _MANY else 2)
    signs = [generator.choice(np.array([-1, 1], np.int8), (root.shape[1], at_once)) for _ in range(_PROBES // at_once)]

    def squares(signs: np.ndarray) -> np.ndarray:
        noise = shocks(signs.astype(float))
        return np.array([np.einsum("ij,ij->i", x, x) / _PROBES for x in (noise, roughly(noise))])

    with concurrent.futures.ThreadPoolExecutor(2) as pool:  # each thread holds some arrays of d rows
        own, net = np.sum(list(pool.map(squares, signs) if d > _MANY else map(squares, signs)), axis=0)
    # The probes' error in the known variance is largely their error in the net variance too.
    correction = np.where(own > 0, variance / np.where(own > 0, own, 1), 1)
    return Scales(margins, np.maximum(np.asarray(variance, float), 0), net * correction, solve)


@dataclasses.dataclass(frozen=True, eq=False)
class Assumptions:
    """What Blanchet, Chen, Glynn and Si assume of a model, with R scaled to a unit diagonal.

    Attributes:
        margins: -R^-1 mu, positive at every station of a stable model.
        beta0, kappa0: A1, the column sums of Q^n are at most kappa0 (1 - beta0)^n.
        delta0: A2, the smallest margin.
        b0: A3, each variance lies in [1 / b0, b0]. Infinite if a variance is 0.
        xi1: the paper's lower bound on the rate xi_1, which is far from tight.
        relaxation_time: an estimate of the time in which the model forgets its start by a factor e.
    """

    margins: np.ndarray = dataclasses.field(repr=False)
    beta0: float
    kappa0: float
    delta0: float
    b0: float
    xi1: float
    relaxation_time: float


def assumptions(scales: Scales, monotone: bool) -> Assumptions:
    """The constants of the paper. Those of A1 are NaN unless R is an M-matrix, which makes the model `monotone`."""
    # x = R^-1 1 has Q^T x = x - 1 <= (1 - 1 / max x) x, which bounds every power of Q.
    visits = scales.solve(np.ones((len(scales.margins), 1)))[:, 0]
    beta0, kappa0 = min(1.0, float(1 / visits.max())), float(visits.max() / visits.min())
    beta0, kappa0 = (beta0, kappa0) if monotone else (math.nan, math.nan)
    delta0 = float(scales.margins.min())
    least = float(scales.variance.min())
    b0 = max(float(scales.variance.max()), 1 / least) if least > 0 else math.inf
    halving = math.log(2) / -math.log1p(-beta0) if beta0 < 1 else 0.0
    xi1 = 1 / 557065 / (halving + 1) / (2 + kappa0**2 * b0 / (beta0 * delta0) ** 2)
    return Assumptions(scales.margins, beta0, kappa0, delta0, b0, xi1, scales.relaxation_time)
