"""The same steps for a value and for its gradient, so that their costs can be compared."""

import jax.numpy as jnp

from jaxrbm.estimators.problems.posing import pose
from jaxrbm.estimators.questions.choice import make_job
from jaxrbm.execution.batch import Batch
from jaxrbm.execution.driver import Driver
from jaxrbm.execution.runner import Runner
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.derivatives import Derivatives


def both_runs(model, rtol, most_batches):
    """Two functions that draw the batches of the total's gradient by the drift: for the value alone, and in full.

    The levels have the shares that a run to `rtol` gives them. Also returns the station-steps of those batches.
    """
    chain = Chain(lambda drift: model.replace(drift=drift), model.drift)
    derivatives = Derivatives(chain, chain.start, jnp.sum, 0)
    gradient = make_job(derivatives.problem, None, rtol, 0.0, derivatives.outputs())
    Driver(progress=False).finish(gradient)
    value = make_job(pose(model, jnp.sum, 0), None, rtol, 0.0)
    width, samples = gradient.sampler.width, gradient.state.samples
    value.sampler.width = width
    share = min(1, most_batches * width / sum(level.drawn for level in samples))
    wanted = [
        (gradient.kind(number).schedule, level.stream, first)
        for number, level in enumerate(samples)
        for first in range(0, max(1, round(share * level.drawn)), width)
    ]

    def run_of(job):
        def run():
            with Runner(shared=True) as runner:
                list(runner.run([Batch(job.sampler, *own, width, job.kind(2).tally) for own in wanted], lambda: False))

        return run

    return run_of(value), run_of(gradient), sum(schedule.steps for schedule, *_ in wanted) * width * model.dim
