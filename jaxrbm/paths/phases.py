"""A sample as a list of phases, and the kernels that run a phase forwards and backwards."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrbm.paths import blocks
from jaxrbm.paths.blocks import RATIO, Carry, Inputs, Setting

STRETCH = 4  # bridge phases last a multiple of this many blocks, which the reverse kernel takes at once


@dataclasses.dataclass(frozen=True)
class Kernel:
    """What is compiled: a kind of block, and the fine steps in it."""

    kind: str
    steps: int = RATIO

    @property
    def stretch(self) -> int:
        return 1 if self.kind in ("grid", "look") else STRETCH

    def block(self, inputs: Inputs, keys: Array, setting: Setting) -> Callable[[Carry, Array], Carry]:
        functions: dict[str, Callable[..., Carry]] = {
            "single": blocks.single,
            "controlled": blocks.single,
            "coupled": blocks.coupled,
            "grid": functools.partial(blocks.grid, ratio=self.steps),
            "look": blocks.look,
        }
        return functools.partial(functions[self.kind], inputs, keys, setting)

    def reads(self, inputs: Inputs) -> Inputs:
        """`inputs` without what this kernel ignores, so that those parts cause no compilation."""
        if self.kind == "grid":
            return inputs._replace(observable=None, inverse=None)  # type: ignore[arg-type]
        return inputs if self.kind == "controlled" else inputs._replace(inverse=None)

    def empty_sums(self, inputs: Inputs, y: Array) -> dict[str, Array]:
        stations = [] if self.kind == "look" else ["missing"]
        outputs = {"grid": [], "coupled": ["value"]}.get(self.kind, ["value", "size"])
        if self.kind == "controlled":
            stations += ["shock", "state_shock", "square", "dip"]
            stations += [] if inputs.inverse is None else ["state_net", "work_net"]
        sums = {name: jnp.zeros_like(y) for name in stations}
        return sums | {name: jnp.zeros((inputs.observable.size, y.shape[1]), y.dtype) for name in outputs}


@dataclasses.dataclass(frozen=True)
class Phase:
    """Blocks `first` to `first + count` of a sample's noise, at one step size.

    `start` picks a start for both paths, 0 (low) or 1 (high); None continues. A sample has two
    values, its own and one from an earlier window, and `weights` says what the phase's mean of f adds
    to each. See `Setting` for the rest.
    """

    kernel: Kernel
    first: int
    count: int
    step: float
    iterations: tuple[int, int]
    softness: tuple[float, float] = (1.0, 1.0)
    start: int | None = None
    weights: tuple[float, float] = (0.0, 0.0)
    idle: int = 0
    join: int = 0

    @property
    def steps(self) -> int:
        """Fine steps taken."""
        return self.count * self.kernel.steps - self.idle

    @property
    def looks(self) -> int:
        """Values of f that the phase adds up."""
        return self.count if self.kernel.kind in ("coupled", "look") else self.steps

    @functools.cached_property
    def outline(self) -> tuple[Any, ...]:
        """What phases of different models must have in common to share a batch."""
        return tuple(getattr(self, name) for name in _OUTLINE)

    def setting(self, dtype: Any) -> Setting:
        whole = (np.int32(n) for n in (*self.iterations, self.idle, self.join))
        return Setting(np.asarray(self.step, dtype), np.asarray(self.softness, dtype), *whole)


_OUTLINE = [field.name for field in dataclasses.fields(Phase) if field.name not in ("step", "softness")]


def forward(
    kernel: Kernel, inputs: Inputs, keys: Array, setting: Setting, paths: Any, first: Any, count: Any
) -> tuple[tuple[Array, Array], dict[str, Array]]:
    """Advance the fine and coarse paths by `count` blocks. Returns them and the kernel's sums."""
    carry = Carry(paths[0], paths[1], kernel.empty_sums(inputs, paths[0]))
    fine, coarse, sums = blocks.repeat(kernel.block(inputs, keys, setting), carry, first, count)
    return (fine, coarse), sums


def differentiable(inputs: Inputs) -> tuple[Any, Any]:
    """The parts of `inputs` that gradients flow to: the dynamics, and the parameters of f."""
    return inputs.dynamics, inputs.observable.params


def backward(
    kernel: Kernel, inputs: Inputs, keys: Array, setting: Setting, paths: Any, first: Any, adjoint: Any
) -> tuple[Any, Any]:
    """Pull derivatives back through one stretch that started from `paths`.

    `adjoint` holds the derivative with respect to the paths at the stretch's end, the total so far
    with respect to `differentiable(inputs)`, and the weight of each output's sum. Returns the first
    two as they stand at the stretch's start.
    """
    later, total, weights = adjoint

    def run(theta: Any, paths: Any) -> tuple[Any, Array]:
        moved = Inputs(theta[0], dataclasses.replace(inputs.observable, params=theta[1]))
        carry = Carry(paths[0], paths[1], kernel.empty_sums(moved, paths[0]))
        fine, coarse, sums = blocks.repeat(kernel.block(moved, keys, setting), carry, first, kernel.stretch)
        value = jnp.sum(weights[:, None] * sums["value"]) if "value" in sums else jnp.zeros((), fine.dtype)
        return (fine, coarse), value

    pull = jax.vjp(run, differentiable(inputs), paths)[1]
    gradient, earlier = pull((later, jnp.ones((), weights.dtype)))
    return earlier, jax.tree.map(jnp.add, total, gradient)


@functools.cache
def compiler_options() -> dict[str, Any] | None:
    """CPU options for our kernels alone, if this XLA knows them.

    They ask for full-width vectors, and keep an operation on one core, as each core has its own batch.
    """
    options = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except (RuntimeError, ValueError):
        return None
    return options


def over_lanes(function: Callable[..., Any], kernel: Kernel, layout: str) -> Callable[..., Any]:
    """`forward` or `backward` for one lane ("one"), or for lanes on the first axis of the arguments.

    The lanes have one model ("shared") or a model each ("stacked").
    """
    bound = functools.partial(function, kernel)
    if layout == "one":
        return bound
    setting = Setting(0, 0, None, None, None, None)
    last = 0 if function is backward else None
    return jax.vmap(bound, (None if layout == "shared" else 0, 0, setting, 0, None, last))


@functools.cache
def compiled(function: Callable[..., Any], kernel: Kernel, layout: str) -> Callable[..., Any]:
    return jax.jit(over_lanes(function, kernel, layout), compiler_options=compiler_options())


def sample_values(phases: tuple[Phase, ...], inputs: Inputs, keys: Array, start: Array) -> Array:
    """The value of each sample, of shape (outputs, samples), as one pure function.

    Neighbouring phases of one kernel share a scan, which keeps compiling short.
    """
    y = jnp.broadcast_to(start[:, None], (len(start), keys.shape[1]))
    state = (y, y, jnp.zeros((inputs.observable.size, keys.shape[1]), y.dtype))
    for kernel, group in itertools.groupby(phases, lambda phase: phase.kernel):
        run = list(group)
        count = sum(phase.count for phase in run)
        block = functools.partial(_weighted_block, kernel, run, inputs, keys)
        state = blocks.repeat(block, state, run[0].first, count, blocks.thrifty_stride(count, max(kernel.steps, 1)))
    return state[2]


def _weighted_block(kernel: Kernel, run: list[Phase], inputs: Inputs, keys: Array, state: Any, index: Array) -> Any:
    fine, coarse, total = state
    current = jnp.sum(index >= np.array([phase.first for phase in run], np.int32)) - 1

    def pick(*options: Any) -> Any:
        same = all(np.array_equal(option, options[0]) for option in options)
        return jnp.asarray(options[0]) if same else jnp.asarray(np.stack(options))[current]

    rows = [(p.setting(fine.dtype), np.asarray(p.weights[0] / p.looks, fine.dtype)) for p in run]
    setting, weight = jax.tree.map(pick, *rows)
    weighted = any(phase.weights[0] for phase in run)
    carry = Carry(fine, coarse, {"value": jnp.zeros_like(total)} if weighted else {})
    fine, coarse, sums = kernel.block(inputs, keys, setting)(carry, index)
    return fine, coarse, total + weight * sums["value"] if weighted else total
