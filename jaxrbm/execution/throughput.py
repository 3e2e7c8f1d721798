"""Measures what the kernels achieve on this machine, beside drawing normals alone."""

import concurrent.futures
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrbm.execution.runner import Runner
from jaxrbm.execution.tasks import Source, Task
from jaxrbm.paths import noise
from jaxrbm.paths.phases import Kernel, Phase, compiler_options


def _rate(run: Callable[[int], float], seconds: float) -> float:
    """Work a second of `run(size)`, which returns its work, at a size that takes about `seconds`."""
    size, best, spent = 1, 0.0, 0.0
    run(size)  # compiles
    while spent < seconds:
        began = time.perf_counter()
        work = run(size)
        elapsed = time.perf_counter() - began
        best, spent = max(best, work / elapsed), spent + elapsed
        size *= 2 if elapsed < seconds / 6 else 1
    return best


def kernel_rate(source: Source, kernel: Kernel, step: float, iterations: int, seconds: float = 1.0) -> float:
    """Station-steps a second of one kernel in full batches, on all local devices."""

    def run(size: int) -> float:
        phases = (Phase(kernel, 0, 16 * size, step, (iterations, iterations), start=0),)
        task = Task(source, phases, 0, 0, source.width, lambda draws: {})
        count = 2 * runner.workers * runner.lanes(task)
        tasks = [Task(source, phases, 0, n * source.width, source.width, task.summarise) for n in range(count)]
        return sum(task.work for _ in runner.run(tasks, np.inf))

    with Runner(shared=True) as runner:
        return _rate(run, seconds)


def normal_rate(source: Source, seconds: float = 1.0) -> float:
    """Normals a second, in the batches that the kernels use."""
    runner, d = Runner(shared=True), source.starts.shape[1]
    width = source.width * runner.lanes(Task(source, (), 0, 0, 0, lambda draws: {})) // len(runner.devices)
    keys = noise.sample_keys(source.words, 0, np.arange(width, dtype=np.uint32))

    def total(keys: jax.Array, steps: Any) -> jax.Array:
        return jax.lax.fori_loop(
            0, steps, lambda n, s: s + noise.draw(keys, n, d, s.dtype)[0], jnp.zeros((d, width), jnp.float32)
        )

    draw = jax.jit(total, compiler_options=compiler_options())
    placed = [jax.device_put(keys, device) for device in runner.devices] * runner.workers

    def run(size: int) -> float:
        with concurrent.futures.ThreadPoolExecutor(len(placed)) as pool:
            list(pool.map(lambda keys: draw(keys, 64 * size).block_until_ready(), placed))
        return 64 * size * d * width * len(placed)

    return _rate(run, seconds)
