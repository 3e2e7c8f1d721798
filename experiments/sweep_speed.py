"""A sweep of 256 models with d = 10, beside a loop over `estimate` and the kernels' own throughput."""

import collections
from unittest import mock

import numpy as np

import jaxrbm
from experiments.common import Experiment, peak_megabytes, timed
from jaxrbm.estimators.streams import Sampling
from jaxrbm.execution.throughput import kernel_rate

run = Experiment("sweep_speed", __doc__)
side = 2 if run.quick else 16
points = [{"beta": b, "rho": r} for b in np.linspace(0.6, 0.9, side) for r in np.linspace(-0.05, 0.05, side)]


def build(beta, rho):
    return jaxrbm.families.symmetric(10, beta, rho)


work, absorb, sources = collections.Counter(), Sampling.absorb, []


def counted(job, task, tally):
    sources[:] = [task.source]
    for phase in task.phases:
        work[phase.kernel, phase.iterations[0]] += phase.steps * task.source.width * 10
    absorb(job, task, tally)


jaxrbm.sweep(build, points[:: max(1, side // 2)])  # compiles, and fills every slot for a live job
few_megabytes = peak_megabytes()
with mock.patch.object(Sampling, "absorb", counted):
    seconds, table = timed(jaxrbm.sweep, build, points)
all_megabytes = peak_megabytes()
rates = {key: kernel_rate(sources[0], key[0], 0.02, key[1], 0.05 if run.quick else 0.8) for key in work}
limit = sum(work[key] / rates[key] for key in work)
loop, _ = timed(
    lambda: [jaxrbm.estimate(build(**point), seed=seed) for point, seed in zip(points, table["seed"][::10])]
)
run.save(
    [{"kernel": key[0].kind, "iterations": key[1], "station_steps": work[key], "ns": 1e9 / rates[key]} for key in work],
    points=len(points),
    sweep_seconds=seconds,
    loop_seconds=loop,
    kernel_seconds=limit,
    faster_than_loop=loop / seconds,
    times_kernel_limit=seconds / limit,
    megabytes_after_32_and_all=[few_megabytes, all_megabytes],
)
