"""What tells one search from another in a checkpoint.

The file's own identity sees the objective, `build` and the optimiser at a few points. Checkpoints depend on every byte
of it, so the whole traces of those three are kept beside the search's state. A file that has none is known by its
identity alone.
"""

import functools
import re
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxrbm.estimators.checkpoints import FilePath
from jaxrbm.estimators.objective import at_means
from jaxrbm.estimators.problems.identifying import identity_of
from jaxrbm.functions import probes, traces
from jaxrbm.functions.observable import trace
from jaxrbm.functions.program import Program
from jaxrbm.gradients.derivatives import Derivatives
from jaxrbm.gradients.search import Search
from jaxrbm.identity import Identity, digest, rounded
from jaxrbm.model.rbm import as_rbm
from jaxrbm.shapes import Document, PyTree, Stored
from jaxrbm.storage import OtherJob

Cost = Callable[..., float]  # the objective, from E f and the parameters


class SearchIdentity:
    """The marks of a search that has yet to take a step.

    Args:
        settings: the plain arguments that the search depends on.
    """

    def __init__(self, search: Search, settings: tuple[object, ...]):
        self._search = search
        goal = search.descent.goal
        self._cost: Cost | None = goal.objective and goal.value
        self._settings = settings
        self._start = search.state.path[0]

    @functools.cached_property
    def _derivatives(self) -> Derivatives:
        descent = self._search.descent
        return Derivatives(
            descent.chain, self._start, descent.f, self._search.seed, np.ones((1, 1)), descent.timing(self._start)
        )

    def of_file(self) -> Identity:
        """The file's identity: the model, f and build at the start, the limits, the objective and the optimiser."""
        derivatives = self._derivatives
        limits = self._search.constraints
        identity = identity_of(derivatives.problem, *self._settings, limits.budget).joined(derivatives.identity())
        identity = identity.joined(Identity(digest(limits.lower, limits.upper, limits.prices)))
        if self._cost is not None:
            f = derivatives.problem.observable
            means = np.random.RandomState(0).uniform(0.5, 2, (4, f.size)).astype(derivatives.chain.dtype)
            values = np.nan_to_num([float(self._cost(f.shaped(row), derivatives.params)) for row in means])
            identity = identity.joined(Identity("", probes=np.array([values, 1e-5 * np.abs(values)])))
        if self._search.descent.goal.constraints is not None:
            identity = identity.joined(Identity("constraints"))
        return identity.joined(self._search.stepper.identity(self._start))

    @functools.cached_property
    def _functions(self) -> dict[str, Identity]:
        """The identity of each of the user's functions, under the name of its argument."""
        functions = {
            "objective": self._of_means(self._cost),
            "build": self._of_build(),
            "optimizer": self._of_optimizer(),
        }
        if (constraints := self._search.descent.goal.constraints) is not None:
            functions["constraints"] = self._of_means(functools.partial(at_means, constraints))
        return functions

    def _of_means(self, cost: Cost | None) -> Identity:
        """A function of the means is known as f is, with E f in the place of the state."""
        if cost is None:
            return Identity("")
        f = self._derivatives.problem.observable
        dtype = self._derivatives.chain.dtype

        def of_flat_means(means: Array, params: PyTree) -> float:
            return cost(f.shaped(means), params)  # type: ignore[arg-type]

        objective = trace(of_flat_means, f.size, dtype, self._derivatives.params)
        return probes.identity_of(objective, f.size, dtype)

    def _of_build(self) -> Identity:
        chain = self._derivatives.chain
        return identity_of_trace(lambda params: as_rbm(chain.build(params), chain.is_timed), self._derivatives.params)

    def _of_optimizer(self) -> Identity:
        """A user's optimiser is known by its update, whose trace holds only under one version of optax."""
        import optax

        stepper = self._search.stepper
        if stepper.is_default:
            return Identity("")
        params = self._derivatives.params
        state = stepper.first_state
        held = params if state.slow is None else optax.LookaheadParams(params, params)
        identity = identity_of_trace(stepper.optimizer.update, params, state.own, held)
        return identity._replace(tracer=f"{identity.tracer}, optax {optax.__version__}")

    def to_dict(self) -> Document:
        """What a checkpoint keeps beside the search's state."""
        return {"functions": {name: identity._asdict() for name, identity in self._functions.items()}}

    def check(self, stored: Stored, path: FilePath | None) -> None:
        """Refuse the state of a search that had other functions."""
        for name, identity in stored.get("functions", {}).items():
            if name in self._functions and not self._functions[name].matches(Identity.from_dict(identity)):
                raise OtherJob(
                    f"{path} is the checkpoint of another optimization: its {name} differs. "
                    "It was left as it is: run with the same inputs, or choose another path."
                )


def identity_of_trace(function: Callable[..., object], *arguments: object) -> Identity:
    """A function's operations and the numbers that it holds, which are compared only under the same tracer."""
    try:
        program = Program(lambda *given: jax.tree.leaves(function(*given)), *arguments)
    except Exception:  # an optimiser may want more arguments, or concrete ones. The file's identity is then all
        return Identity("")
    outline = re.sub(r" at 0x[0-9a-f]+", "", repr(program.outline))
    held = [rounded(traces.as_array(constant)) for constant in program.take_constants()]
    return Identity("", digest(outline, *held))
