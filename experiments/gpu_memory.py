"""The host's memory in a large gradient under the GPU strategy, with a stand-in for a T4.

The model is dense, f has 16 outputs, and the gradient is by the drift, or by one speed for each station, which moves
both matrices too. A round of full launches goes through the runner and is summed. The kernels are not run: the
stand-in hands back arrays of their shapes. The chain rule does run. Each case has a process of its own, whose peak
also holds all that the stand-in and the chain rule would keep on a device, so it bounds the host's share from above.
"""

import concurrent.futures
import functools
import multiprocessing
import os

import jax
import jax.numpy as jnp
import numpy as np

from experiments.support.common import Experiment, peak_megabytes
from jaxrbm import families
from jaxrbm.compiling import shape_of
from jaxrbm.estimators.samples.summing import tally_of
from jaxrbm.execution import lanes, memory
from jaxrbm.execution.batch import Batch
from jaxrbm.execution.runner import Runner
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.derivatives import Derivatives
from jaxrbm.paths.schedule import Phase, Resolution, Schedule

T4_BYTES = 15 << 30
COLAB_BYTES = 12 << 30
LANES = 32  # for which a T4 has room when both matrices move
OUTPUTS = 16
SCHEDULE = Schedule((Phase(0, 16, Resolution(0.1, 2), start=0, weights=(1.0, 0.5)),))


def stand_in_for_a_t4():
    """Replace the device by one whose programs take no time, and which keeps one array of each shape."""
    os.environ |= {"JAXRBM_PLAN": "gpu", "JAXRBM_LANES": str(LANES)}
    memory.device_memory = lambda _: T4_BYTES
    memory.host_memory = lambda: COLAB_BYTES
    ones = functools.cache(jnp.ones)
    results = {}

    def call(own, program, static, *arguments):
        key = (program, static, shape_of(arguments))
        if key not in results:
            results[key] = jax.eval_shape(own.find(program, static, *arguments).jitted, *arguments)
        return jax.tree.map(lambda x: ones(x.shape, x.dtype), results[key])

    lanes.Lanes.call = call
    lanes._in_lanes = lambda count, tree: jax.tree.map(lambda x: ones((count, *x.shape), x.dtype), tree)


def chain_of(by, d):
    model = families.symmetric(d).dense()

    def at_speeds(speeds):
        scale = jnp.sqrt(speeds)
        covariance = scale[:, None] * model.covariance * scale
        return model.replace(drift=speeds * model.drift, covariance=covariance, reflection=model.reflection * scale)

    if by == "speeds":
        return Chain(at_speeds, np.ones(d, np.float32))
    return Chain(lambda drift: model.replace(drift=drift), model.drift)


def measured(by, d):
    stand_in_for_a_t4()
    chain = chain_of(by, d)
    derivatives = Derivatives(chain, chain.start, lambda y: y[:OUTPUTS], 0, mode="reverse")
    problem, outputs = derivatives.problem, derivatives.outputs()
    sampler = outputs.equip(problem.sampler(problem.scales.starts))
    tally = functools.partial(tally_of, problem, outputs)
    batches = [Batch(sampler, SCHEDULE, 0, n * sampler.width, sampler.width, tally) for n in range(LANES)]
    before = peak_megabytes()
    with Runner(shared=True) as runner:
        paths = sum(found.paths for _, found in runner.run(batches, lambda: False))
    assert paths == LANES * sampler.width
    row = {"by": by, "d": d, "lanes": LANES, "lanes_that_fit": memory.Room.of(jax.devices()[0], 2).lanes(sampler, True)}
    return row | {"megabytes_before": before, "megabytes": peak_megabytes()}


if __name__ == "__main__":
    run = Experiment("gpu_memory", __doc__)
    fresh = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, fresh, max_tasks_per_child=1) as pool:
        cases = [("speeds", 40)] if run.quick else [("drift", 500), ("speeds", 500)]
        run.save([pool.submit(measured, *case).result() for case in cases])
