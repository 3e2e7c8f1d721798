"""A short digest of each job in a checkpoint, by which a changed `build` or f is noticed at any point that it holds."""

import dataclasses
import hashlib
import struct
from collections.abc import Hashable, Iterator, Sequence

import jax
import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.estimators.methods import Method
from jaxrbm.estimators.problems.identifying import other_faces
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.functions import probes
from jaxrbm.functions.observable import Observable
from jaxrbm.functions.traces import as_bytes
from jaxrbm.identity import Identity, rounded, rounded_text
from jaxrbm.model.rbm import RBM, functions_of
from jaxrbm.sweeps.building import Alive, Order
from jaxrbm.sweeps.finished import Seal
from jaxrbm.sweeps.marks import identity_of_slopes
from jaxrbm.sweeps.spec import Spec

REFUSED = Seal()  # of a point that has no problem

_ARRAYS = ("drift", "covariance", "reflection", "factor", "upper", "upper_reflection")
_FUNCTIONS_KEPT = 64


class Sealer:
    """Gives the seals of a sweep's jobs. A seal leaves out the seed, so the replications of a point share one.

    Args:
        is_costly: whether making a job takes far more than posing its problem, as a pilot run does.
    """

    def __init__(self, spec: Spec, is_costly: bool):
        self._spec = spec
        self._is_costly = is_costly
        self._functions: dict[Hashable, Identity] = {}
        self._method: Method | None = None
        self._method_text = ""

    def of_started(self, job: int, order: Order, started: object) -> Seal:
        """The seal of a job that has just been set up."""
        if self._spec.gradient:
            return self._alone(job, order)
        return self._of_problem(started.job.problem, order.method) if isinstance(started, Alive) else REFUSED

    def now(self, jobs: Sequence[int]) -> list[Seal]:
        """The seals that these jobs have today."""
        orders = {job: self._spec.order(job, 0) for job in jobs}
        valid = {job: order for job, order in orders.items() if isinstance(order, Order)}
        seals = self._each_alone(valid) if self._is_costly or self._spec.gradient else self._together(valid)
        return [seals.get(job, REFUSED) for job in jobs]

    def _each_alone(self, orders: dict[int, Order]) -> dict[int, Seal]:
        return {job: self._alone(job, order) for job, order in orders.items()}

    def _together(self, orders: dict[int, Order]) -> dict[int, Seal]:
        started = self._spec.builder.jobs(list(orders.values()))
        return {job: self.of_started(job, order, alive) for (job, order), alive in zip(orders.items(), started)}

    def _alone(self, job: int, order: Order) -> Seal:
        point = job // self._spec.replications
        try:
            problem = self._spec.problem(point, 0)
        except InputError:
            return REFUSED
        slopes = [identity_of_slopes(self._spec, point)] if self._spec.gradient else []
        return self._of_problem(problem, order.method, *slopes)

    def _of_problem(self, problem: Problem, method: Method, *more: Identity) -> Seal:
        model = problem.model
        functions = (*functions_of(model).values(), None if problem.is_identity else problem.observable)
        identities = [*(self._of_function(f, model) for f in functions if f is not None), *more]
        if method is not self._method:
            self._method_text = rounded_text(dataclasses.asdict(method))
            self._method = method
        exact = [self._method_text, *_arrays_of(model), *problem.timing.identity_parts()]
        exact += [identity.exact for identity in identities]
        return Seal(_short_digest(exact), _short_digest([identity.traces for identity in identities]))

    def _of_function(self, f: Observable, model: RBM) -> Identity:
        """The identity of f or of a drift, which most points share with the one before."""
        numbers = _short_digest([as_bytes(leaf) for leaf in jax.tree.leaves((f.constants, f.params))])
        key = f.program, f.layout, f.copies, numbers
        if key not in self._functions:
            if len(self._functions) >= _FUNCTIONS_KEPT:
                self._functions.clear()
            self._functions[key] = probes.identity_of(f, model.dim, model.dtype, probed=False)
        return self._functions[key]


def _arrays_of(model: RBM) -> Iterator[str | np.ndarray]:
    """All of a model but its functions."""
    for name, matrix in ({name: getattr(model, name) for name in _ARRAYS} | other_faces(model)).items():
        if matrix is None:
            continue
        yield name
        yield repr(getattr(matrix, "pattern", ""))
        for leaf in map(np.asarray, jax.tree.leaves(matrix)):
            yield rounded(leaf) if leaf.itemsize > 4 else leaf


def _short_digest(parts: Sequence[str | bytes | np.ndarray]) -> int:
    joined = b"|".join(_bytes_of(part) for part in parts)
    return int(struct.unpack_from("<q", hashlib.sha256(joined).digest())[0])


def _bytes_of(part: str | bytes | np.ndarray) -> bytes:
    if isinstance(part, str):
        return part.encode()
    return part if isinstance(part, bytes) else part.tobytes()
