"""The controller on made-up samples, which reach in a moment the states that real ones take hours to."""

import dataclasses

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jaxrbm import AdaptiveMLMC, families
from jaxrbm.estimators.errorbars import Term
from jaxrbm.estimators.estimate import make_job
from jaxrbm.estimators.problem import Problem
from jaxrbm.estimators.state import State
from jaxrbm.execution.batch import Batch, Draws

TANDEM = families.harrison_tandem()


@dataclasses.dataclass
class World:
    """A scheme whose true value is 1, with biases of known sizes."""

    step_bias: float = 0.05
    order: float = 1.0
    memory: float = 0.05  # the time in which the start fades, as a share of the first burn-in
    contraction: float = 0.3  # of the LCP's residual, by an iteration
    noise: float = 0.1

    def bias(self, job, level):
        return self.step_bias * 4.0 ** (-self.order * level)

    def feed(self, job, index, generator):
        """Give a stream all that it asks for, with the sampling error of that many samples."""
        stream, level, n = job.state.samples[index], max(index - 1, 0), 32
        count = stream.target - stream.drawn
        batch = Batch(job.sampler, job.kind(index).schedule, stream.stream, stream.drawn, count, job.kind(index).tally)
        left = np.exp(-job.ladder.burn_in / (self.memory * 4 * job.problem.scales.relaxation_time))
        mean = [left, 1 + self.bias(job, 0), self.bias(job, level) - self.bias(job, level - 1)][min(index, 2)]
        noise = generator.standard_normal((2, n))
        noise = (noise - noise.mean(axis=1, keepdims=True)) / noise.std(axis=1, keepdims=True)
        noise += generator.standard_normal((2, 1)) / np.sqrt(count)
        values = mean + self.noise * (2.0**-level if index else left) * noise
        missing = job.ladder.step_of(level) * self.contraction ** job.ladder.iterations[level]
        kept = np.stack([np.ones((2, n)), np.full((2, n), 1 + left)])
        tally = batch.summarise(
            Draws(np.stack([values, values]), np.abs(values), np.full((2, n), missing), kept, kept[0])
        )
        job.absorb(batch, type(tally)(*(x if x is None else x * count / n for x in tally))._replace(paths=count))

    def run(self, job, generator, look=lambda: None):
        for _ in range(200):
            for index in generator.permutation(len(job.state.samples)):
                look()
                if job.state.samples[index].drawn < job.state.samples[index].target:
                    self.feed(job, index, generator)
            job.decide()
            if job.done:
                return job.summary()
        raise AssertionError("the controller does not end")


worlds = st.builds(
    World,
    step_bias=st.sampled_from([0.0, 1e-3, -0.05, 0.3]),
    order=st.floats(0.5, 1),
    memory=st.sampled_from([0.01, 0.2, 5.0]),
    contraction=st.sampled_from([0.01, 0.2, 0.6, 0.95]),
    noise=st.sampled_from([1e-3, 0.03, 1.0]),
)
methods = st.fixed_dictionaries(
    {}, optional={"levels": st.integers(1, 6), "iterations": st.integers(1, 9), "burn_in": st.floats(0.1, 100)}
)


@settings(max_examples=40)
@example(World(0.0, 1.0, 0.01, 0.01, 0.001), -4, {}, 0)  # closing in restarts the first level
@given(worlds, st.floats(-6, -0.5), methods | st.just({}), st.integers(0, 2**32))
def test_it_ends_with_a_true_interval_or_a_reason_and_can_be_cut_anywhere(world, digits, method, seed):
    rtol = 10**digits
    job = make_job(Problem(TANDEM, None, 0), AdaptiveMLMC(control_variates=False, **method), rtol, 0.0)

    def cut():
        summary = job.estimator.summary(job)
        assert summary is None or not np.isnan([summary.value, summary.half_width]).any()
        assert job.remaining() >= 0
        job.restore(State.from_dict(job.state.to_dict()))

    summary = world.run(job, np.random.default_rng(seed), cut)
    assert bool(job.reason) != np.all(summary.half_width <= rtol * np.abs(summary.value))
    # 2.5 half-widths are 4.9 standard errors, which 300 normals exceed once in 3,000 times.
    assert np.all(np.abs(summary.value - 1) <= 2.5 * summary.half_width)


def test_noise_from_few_samples_is_seldom_taken_for_a_bias_among_many_outputs():
    draws = np.random.default_rng(0).normal(size=(100, 16, 2000))
    terms = [Term(np.abs(x.mean(axis=0)), x.std(axis=0, ddof=1) / 4, 16) for x in draws]
    # Student's t expects a false alarm in 18 runs of 100, and a normal law would give one in 94.
    assert sum(term.firm.any() for term in terms) < 30
    assert terms[0]._replace(measured=terms[0].measured + 4).firm.all()
