"""The `benchmark` command: the kernels' throughput, and on a GPU the time of whole jobs beside the CPU's."""

import argparse
import concurrent.futures
import functools
import json
import sys
import time
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxrbm
from jaxrbm import disk_cache, families
from jaxrbm.cli import worker
from jaxrbm.cli.machine import facts, lines
from jaxrbm.compiling import Compiled
from jaxrbm.errors import InputError, real
from jaxrbm.estimators.problems.posing import pose
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.samples.outputs import means
from jaxrbm.estimators.samples.summing import tally_of
from jaxrbm.execution.batch import Batch
from jaxrbm.execution.devices import Effort, compiler_options, device_strategy, local_devices
from jaxrbm.execution.runner import Runner
from jaxrbm.paths import noise
from jaxrbm.paths.schedule import Phase, Resolution, Schedule
from jaxrbm.report.table import Table, json_text
from jaxrbm.shapes import Count, Document, Keys, States

_RESOLUTION = Resolution(step=0.01, iterations=2)
_MOST_DENSE = 4000
_GPU_LANES = 32  # of a launch that is timed: enough to fill a device, and quick where a CPU stands in for one


def _rate(run: Callable[[int], float], seconds: float) -> float:
    """The best work a second of `run(size)`, which returns its work, at a size that takes a part of `seconds`."""
    size, best, spent = 1, 0.0, 0.0
    run(size)  # compiles
    while spent < seconds:
        began = time.perf_counter()
        work = run(size)
        elapsed = time.perf_counter() - began
        best = max(best, work / elapsed)
        spent += elapsed
        size *= 2 if elapsed < seconds / 6 else 1
    return best


def kernel_rate(problem: Problem, kind: str, seconds: float) -> float:
    """Station-steps a second in full launches on all local devices. `kind` is "grid", "single" or "coupled"."""
    sampler = problem.sampler(np.zeros((2, problem.model.dim)))
    tally = functools.partial(tally_of, problem, means(problem))

    def run(size: int) -> float:
        coarse = None if kind == "single" else _RESOLUTION
        phase = Phase(0, 16 * size, _RESOLUTION, coarse, start=0)
        schedule = Schedule((phase,), 20, grid=True) if kind == "grid" else Schedule((phase,))
        count = runner.workers * (_GPU_LANES if runner.strategy.side_by_side else 2)
        batches = [Batch(sampler, schedule, 0, n * sampler.width, sampler.width, tally) for n in range(count)]
        return sum(batches[number].work for number, _ in runner.run(batches, lambda: False))

    with Runner(shared=True) as runner:
        return _rate(run, seconds)


def _normal_rate(problem: Problem, seconds: float) -> float:
    """Normals a second, in arrays like those of the kernels."""
    runner, d, devices = Runner(shared=True), problem.model.dim, local_devices()
    width = problem.width * (_GPU_LANES if runner.strategy.side_by_side else 1)
    keys = noise.sample_keys(problem.seed, 0, np.arange(width, dtype=np.uint32))

    def total(keys: Keys) -> States:
        def add(step: Count, total: States) -> States:
            return total + jnp.asarray(noise.draw(keys, step[None], d, 0, total.dtype)[0][:, 0])

        return jnp.asarray(jax.lax.fori_loop(0, 64, add, jnp.zeros((d, width), jnp.float32)))

    draw = Compiled(total, compiler_options(devices[0].platform, runner.strategy, Effort.FULL))
    placed = [jax.device_put(keys, devices[n % len(devices)]) for n in range(runner.workers)]

    def run(size: int) -> float:
        with concurrent.futures.ThreadPoolExecutor(len(placed)) as pool:
            list(pool.map(lambda keys: [draw(keys).block_until_ready() for _ in range(size)], placed))
        return 64 * size * d * width * len(placed)

    return _rate(run, seconds)


def _kernels(dim: int, seconds: float) -> list[Document]:
    structured = families.symmetric(dim)
    models = {"low rank": structured} | ({"dense": structured.dense()} if dim <= _MOST_DENSE else {})
    rates = {"normals alone": _normal_rate(pose(structured, None, 0), seconds)}
    for form, model in models.items():
        for name, kind in (("paper's step", "grid"), ("bridge step", "single"), ("coupled bridge", "coupled")):
            rates[f"{name}, {form}"] = kernel_rate(pose(model, None, 0), kind, seconds)
    return [
        {
            "kernel": name,
            "station_steps_per_second": rate,
            "nanoseconds": 1e9 / rate,
            "share_of_normals": rate / rates["normals alone"],
        }
        for name, rate in rates.items()
    ]


def whole_jobs(dim: int) -> dict[str, Callable[[], object]]:
    grid = {"beta": np.linspace(0.6, 0.9, 16)}
    return {
        "small model": lambda: jaxrbm.estimate(families.harrison_tandem(), rtol=0.003),
        f"large model, d = {dim}": lambda: jaxrbm.estimate(families.symmetric(dim), rtol=0.005),
        "sweep of 16 models": lambda: jaxrbm.sweep(lambda beta: families.symmetric(10, beta), grid),
        "gradient": lambda: jaxrbm.gradient(families.harrison_tandem(), jnp.sum, rtol=0.05),
    }


def _seconds(job: Callable[[], object]) -> float:
    job()  # compiles
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def _times(dim: int) -> dict[str, float]:
    return {name: _seconds(job) for name, job in whole_jobs(dim).items()}


def _beside_the_cpu(dim: int) -> list[Document]:
    """The CPU is timed in a process of its own, since under JAX_PLATFORMS=cuda this one has no CPU back end."""
    here = _times(dim)
    process = worker.python(["-m", "jaxrbm.cli.benchmark", str(dim)], worker.ON_THE_CPU)
    if process.returncode:
        warnings.warn(f"the CPU could not be timed: {process.stderr.strip()[-300:]}", stacklevel=2)
        return [{"job": name, "seconds": seconds} for name, seconds in here.items()]
    on_cpu = json.loads(process.stdout.splitlines()[-1])
    return [
        {"job": name, "seconds": seconds, "cpu_seconds": on_cpu[name], "times_faster": on_cpu[name] / seconds}
        for name, seconds in here.items()
    ]


def check_options(options: argparse.Namespace) -> None:
    """Refuse an option that belongs to the other kind of benchmark."""
    for name in ("dim", "seconds") if options.full else ("max_seconds", "output"):
        if getattr(options, name) is not None:
            why = "does not apply to --full, whose limit is --max-seconds" if options.full else "needs --full"
            raise InputError(f"--{name.replace('_', '-')} {why}")
    if options.output and options.output.suffix.lower() != ".json":
        raise InputError(f"--output {options.output}: the name must end in .json")


def benchmark(options: argparse.Namespace) -> str:
    dim = 200 if options.dim is None else options.dim
    seconds = 1.0 if options.seconds is None else real("--seconds", options.seconds, above=0)
    tables = {"kernels": _kernels(dim, seconds)}
    if device_strategy().side_by_side or local_devices()[0].platform != "cpu":
        tables["jobs"] = _beside_the_cpu(dim)
    about = facts() | {"model": f"symmetric, d = {dim}, 2 LCP iterations, {jnp.zeros(()).dtype}"}
    if options.json:
        return json_text(about | tables)
    return lines(about) + "".join(f"\n{Table(rows)}\n" for rows in tables.values())


if __name__ == "__main__":
    disk_cache.use_cache()
    print(json.dumps(_times(int(sys.argv[1]))))
