"""A sweep of 256 models with d = 10, beside a loop over `estimate` and the kernels' own throughput."""

import collections
from unittest import mock

import numpy as np
from jaxrbm.estimators.streams import Sampling
from jaxrbm.execution.throughput import kernel_rate

import jaxrbm
from experiments.common import Experiment, peak_megabytes, timed

run = Experiment("sweep_speed", __doc__)
side = 2 if run.quick else 16
points = [{"beta": b, "rho": r} for b in np.linspace(0.6, 0.9, side) for r in np.linspace(-0.05, 0.05, side)]
work, absorb, sources = collections.Counter(), Sampling.absorb, []


def build(beta, rho):
    return jaxrbm.families.symmetric(10, beta, rho)


def counted(job, task, tally):
    sources[:] = [task.source]
    for phase in task.phases:
        work[phase.kernel, phase.iterations[0]] += phase.steps * task.source.width * 10
    absorb(job, task, tally)


def measure(rtol):
    """The sweep's time, and that of the same steps at each kernel's best rate."""
    work.clear()
    with mock.patch.object(Sampling, "absorb", counted):
        seconds, _ = timed(jaxrbm.sweep, build, points, rtol=rtol)
    rates = {(kernel, n): kernel_rate(sources[0], kernel, 0.02, n, 0.05 if run.quick else 0.8) for kernel, n in work}
    limit = sum(work[key] / rates[key] for key in work)
    return {"rtol": rtol, "seconds": seconds, "kernel_seconds": limit, "times_kernel_limit": seconds / limit}


jaxrbm.sweep(build, points[:: max(1, side // 2)])  # compiles, and fills every slot for a live job
few_megabytes = peak_megabytes()
rows = [measure(0.01) for _ in range(1 if run.quick else 3)]
all_megabytes = peak_megabytes()
loop, _ = timed(lambda: [jaxrbm.estimate(build(**point), seed=seed) for seed, point in enumerate(points)])
run.save(
    [*rows, measure(0.004)],
    points=len(points),
    loop_seconds=loop,
    faster_than_loop=loop / np.median([row["seconds"] for row in rows]),
    megabytes_after_32_and_all=[few_megabytes, all_megabytes],
)
