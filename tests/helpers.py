import math
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.experimental
import numpy as np
import pytest
import scipy.sparse

from jaxrbm import storage
from jaxrbm.estimators.controller.job import Job
from jaxrbm.execution.runner import Runner

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
float64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64


def assert_covers(value, low, high, truth, widest):
    """The truth is within 3.5 standard errors' worth of a 95% interval, which is no wider than `widest`."""
    value, half = np.asarray(value), (np.asarray(high) - np.asarray(low)) / 2
    assert np.all(half <= widest), f"half-width {half} is over {widest}"
    assert np.all(np.abs(value - truth) <= 3.5 / 1.96 * half), f"{value} +- {half} misses {truth}"


def assert_accurate(result, truth, rtol, atol=0.0):
    assert result.converged, result.reason
    assert_covers(result.value, result.low, result.high, truth, atol + rtol * np.abs(result.value))


def erlang_c(load, servers):
    """The chance of a wait in an M/M/c queue."""
    queued = load**servers / math.factorial(servers) / (1 - load / servers)
    return queued / (queued + sum(load**k / math.factorial(k) for k in range(servers)))


def erlang_wait(rate, service, servers):
    return erlang_c(rate * service, servers) * service / (servers - rate * service)


def random_reflection(generator, d, density=0.7, most=0.9):
    routing = generator.random((d, d)) * (generator.random((d, d)) < density)
    routing *= most * generator.random((d, 1)) / np.maximum(routing.sum(axis=1, keepdims=True), 1e-9)
    return (np.eye(d) - routing.T) * generator.uniform(0.5, 2, d)


def line_matrix(d):
    return scipy.sparse.eye_array(d) - scipy.sparse.eye_array(d, k=-1)


def start(*arguments, **variables):
    """Python in a process of its own, with the project importable."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | variables
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, arguments)], env=environment, **pipes)


def finish(process, seconds=400):
    try:
        out, err = process.communicate(timeout=seconds)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


class Ledger:
    """Inside a `with` block, notes the batches that jobs launch and take in, and counts their decisions.

    A batch is known by its seed, its stream and its first path. Those of pilots, fits and checks are only `drawn`.
    """

    def __enter__(self):
        self.launched, self.absorbed, self.drawn, self.questions, self.decisions = [], [], [], set(), 0
        run, absorb, decide = Runner.run, Job.absorb, Job.decide

        def name(batch):
            return tuple(batch.sampler.seed.tolist()), batch.stream, batch.first

        def noted_run(runner, batches, is_late):
            for batch in batches:
                (self.launched if batch.summarise else self.drawn).append(name(batch))
            return run(runner, batches, is_late)

        def noted_absorb(job, batch, tally):
            absorb(job, batch, tally)
            self.absorbed.append(name(batch))

        def noted_decide(job):
            self.decisions += 1
            self.questions.add(type(job.asked).__name__)
            decide(job)

        self._patch = pytest.MonkeyPatch()
        self._patch.setattr(Runner, "run", noted_run)
        self._patch.setattr(Job, "absorb", noted_absorb)
        self._patch.setattr(Job, "decide", noted_decide)
        return self

    def __exit__(self, *_):
        self._patch.undo()


def batches_in(path):
    """How many paths of each stream an estimate's checkpoint holds, in any version."""
    state = storage.unpack(path.read_bytes())["state"]
    if "streams" in state:
        return {stream["number"]: stream["tally"].get("chains", 0) for stream in state["streams"]}
    return {stream: sums["paths"] if sums else 0 for stream, _, sums in state.get("samples", [])}
