"""The arithmetic of flows through a network. It works on NumPy arrays in float64, and on traced ones."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
import scipy.sparse
from jaxtyping import Bool, Float, Int

from jaxrbm.execution.devices import device_strategy
from jaxrbm.model import linear
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.matrices import Dense, Sparse, structure
from jaxrbm.model.structure import matmul, safe_sqrt
from jaxrbm.shapes import PyTree

Vector = Float[Dense, " d"]
Marked = Bool[np.ndarray, " d"]
Routing = Dense | Sparse

DENSE = 64  # up to this many stations, dense matrices are the faster form
ROUND_OFF = 1e-6  # in a route; float32 and six printed digits both stay within it
_SOLVED_WHOLE = 256  # traced equations up to which a dense solve is used, which has no loop of unknown length
_MOST_TERMS, _TRACED_TERMS = 10**7, 1024


def numpy_for(*values: object) -> PyTree:
    """NumPy, which has float64 and compiles nothing, unless something is traced."""
    return jnp if is_traced(values) else np


def product(a: Dense, b: Dense) -> Dense:
    return matmul(a, b) if is_traced((a, b)) else np.asarray(a) @ np.asarray(b)


def sum_by(index: Int[np.ndarray, " n"], values: Float[Dense, "n ..."], count: int) -> Dense:
    """The sums of the rows of `values` that have each index."""
    if is_traced(values):
        return jnp.zeros((count, *values.shape[1:]), values.dtype).at[index].add(values)
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, index, values)
    return sums


def root(x: Dense) -> Dense:
    return safe_sqrt(x) if is_traced(x) else np.sqrt(np.maximum(x, 0))


def quotient(top: Dense | float, bottom: Dense, otherwise: float = 0.0) -> Dense:
    """top / bottom, and `otherwise` where bottom is 0. Its derivative is finite."""
    xp = numpy_for(top, bottom)
    result: Dense = xp.where(bottom != 0, top / xp.where(bottom != 0, bottom, 1), otherwise)
    return result


def dense(routing: Routing) -> Dense:
    if not isinstance(routing, Sparse):
        return routing
    return structure(routing).dense() if is_traced(routing) else np.asarray(routing.to_scipy().toarray())


def to_scipy(routing: Routing) -> scipy.sparse.csr_array:
    """Concrete routes as a SciPy matrix without stored zeros."""
    matrix = routing.to_scipy() if isinstance(routing, Sparse) else scipy.sparse.csr_array(np.asarray(routing, float))
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    return matrix


def downstream(routes: scipy.sparse.sparray, origins: Marked) -> Marked:
    """Which stations a job can reach from those marked in `origins`, these included."""
    if not origins.any():
        return origins
    distances = scipy.sparse.csgraph.dijkstra(routes, indices=np.flatnonzero(origins), min_only=True, unweighted=True)
    return np.asarray(np.isfinite(distances))


def inflow(routing: Routing, x: Vector) -> Vector:
    """P^T x."""
    if isinstance(routing, Sparse):
        return sum_by(routing.columns, routing.values * x[routing.rows], len(x))
    return (x[:, None] * routing).sum(axis=0)


class _Series(NamedTuple):
    total: jax.Array
    term: jax.Array
    terms: jax.Array


def _neumann(terms: int | None, matvec: Callable[[jax.Array], jax.Array], b: jax.Array) -> jax.Array:
    """Solve matvec(x) = b by the series b + (I - matvec) b + ..., until its terms are lost in round-off.

    Given a number of `terms` it takes so many, which a GPU can do without the host, and gives NaN if they were too few.
    """

    def more(series: _Series) -> _Series:
        term = series.term - matvec(series.term)
        return _Series(series.total + term, term, series.terms + 1)

    def matters(series: _Series) -> jax.Array:
        lost = 0.01 * np.finfo(b.dtype).eps * jnp.abs(series.total).max()
        return jnp.any(jnp.abs(series.term) > lost) & (series.terms < _MOST_TERMS)

    first = _Series(b, b, jnp.zeros((), jnp.int32))
    if terms is None:
        return jax.lax.while_loop(matters, more, first).total
    series = jax.lax.scan(lambda series, _: (more(series), None), first, length=terms)[0]
    return jnp.where(matters(series), jnp.nan, series.total)


def _terms_needed(routing: Sparse) -> int:
    """The visits after which all but a round-off of the jobs have left. Traced routes are taken to keep 98% of them."""
    if is_traced(routing):
        links = scipy.sparse.csr_array((np.ones(len(routing.rows)), (routing.rows, routing.columns)), routing.shape)
        steps = scipy.sparse.csgraph.dijkstra(links, directed=False, indices=0, unweighted=True)
        return _TRACED_TERMS + 2 * int(steps[np.isfinite(steps)].max())  # a line passes them all on, to its end
    routes, left, terms = routing.to_scipy(), np.ones(routing.shape[0]), 0
    while left.max() > 1e-20 ** (1 / 2 if jnp.zeros(()).dtype == np.float32 else 1) / len(left) and terms < _MOST_TERMS:
        left, terms = routes @ left, terms + 1
    return terms + 1


def accumulated(routing: Routing, each: Float[Dense, "d columns"]) -> Float[Dense, "d columns"]:
    """(I - P)^-1 each: from every station on, the expected sum of `each` over a job's visits."""
    d = routing.shape[0]
    if not is_traced((routing, each)):
        return linear.solver(Sparse.from_scipy(scipy.sparse.eye_array(d) - to_scipy(routing)))(np.asarray(each, float))
    each = jnp.asarray(each)
    if d <= _SOLVED_WHOLE or not isinstance(routing, Sparse):
        return jnp.asarray(jnp.linalg.solve(jnp.eye(d, dtype=each.dtype) - dense(routing), each))
    values = jnp.asarray(routing.values, each.dtype)[:, None]

    def matvec(x: jax.Array) -> jax.Array:
        return x - sum_by(routing.rows, values * x[routing.columns], d)

    solve = functools.partial(_neumann, _terms_needed(routing) if device_strategy().side_by_side else None)
    return jnp.asarray(jax.lax.custom_linear_solve(matvec, each, solve, solve))


def propagated(source: Vector, routing: Routing) -> Vector:
    """The solution of x = source + P^T x."""
    return accumulated(routing.transposed() if isinstance(routing, Sparse) else routing.T, source[:, None])[:, 0]


def throughput(arrivals: Vector, routing: Routing) -> Vector:
    """The flow through each station, which is exactly 0 where no job can get."""
    flow = propagated(arrivals, routing)
    if is_traced(flow):
        return flow
    return np.where(downstream(to_scipy(routing), np.asarray(arrivals) > 0), np.maximum(flow, 0), 0)


def several_servers(servers: Float[np.ndarray, " d"], utilization: Vector) -> Vector:
    """Erlang C over the utilisation: the wait at several servers relative to one that is as fast as all."""
    is_pool = (servers > 1) & np.isfinite(servers)
    if not is_pool.any():
        return np.ones(len(servers))
    xp, special = (jnp, jax.scipy.special) if is_traced(utilization) else (np, scipy.special)
    count = np.where(is_pool, servers, 1)
    rho = xp.where(utilization > 0, utilization, 0.5)
    load = count * rho
    # Erlang B is a Poisson probability over a Poisson distribution function.
    blocking = xp.exp(count * xp.log(load) - load - special.gammaln(count + 1)) / special.gammaincc(count + 1, load)
    ratio: Vector = xp.where(is_pool, xp.where(utilization > 0, blocking / (1 - rho + rho * blocking) / rho, 0), 1)
    return ratio
