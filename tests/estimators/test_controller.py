"""The controller on made-up samples, which reach in a moment the states that real ones take hours to."""

import dataclasses
import re

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jaxrbm import AdaptiveMLMC, Cause, estimate, families, storage
from jaxrbm.estimators.controller.biases import Bias, Measurement
from jaxrbm.estimators.problems.posing import pose
from jaxrbm.estimators.questions import choice
from jaxrbm.estimators.questions.steady_state import SteadyState
from jaxrbm.execution.batch import Batch, Draws
from tests.helpers import ROOT, assert_accurate

TANDEM = families.harrison_tandem()


def exact_text(state):
    with np.printoptions(override_repr=lambda array: array.tobytes().hex()):
        return repr(state)


@dataclasses.dataclass
class World:
    """A scheme whose true value is 1, with a bias of known size from the step, the start, the settling and the LCP."""

    step_bias: float = 0.05
    order: float = 1.0
    memory: float = 0.05  # the time in which the start fades, as a share of the first burn-in
    contraction: float = 0.3  # of the LCP's residual, by an iteration
    noise: float = 0.1
    settling: float = 0.01  # the time in which a level's difference settles, as a share of its first time to settle
    first_settles: dict = dataclasses.field(default_factory=dict)

    def lcp_bias(self, job, level):
        return -(self.contraction ** job.state.ladder.iterations[level]) / 2

    def missing_push(self, job, level):
        """A missing push lowers the barrier by its size over the chance of a push. This one gives twice the bias."""
        scales, step = job.problem.scales, job.state.ladder.step_of(level)
        pushed = scales.margins * step * np.sqrt(np.maximum(1, scales.times / (4 * step)))
        return -2 * self.lcp_bias(job, level) * pushed.min()

    def means(self, job, kind):
        """The mean of a sample's own value and of its early one, and what is left of the start after the burn-in."""
        ladder, level = job.state.ladder, kind - 1
        fading = self.memory * 4 * job.problem.scales.relaxation_time
        left = np.exp(-ladder.burn_in / fading)
        if kind == 0:
            return np.array([left, 0]), left
        if level == 0:
            from_start = -left * min(1, fading / ladder.window)
            return np.full(2, 1 + self.step_bias + from_start + self.lcp_bias(job, 0)), left
        difference = self.step_bias * (4.0 ** (-self.order * level) - 4.0 ** (-self.order * (level - 1)))
        settle = ladder.settles[level]
        time = self.settling * self.first_settles.setdefault(level, settle)
        begins, ends = settle * np.array([[1, 0.25], [2, 0.5]])  # the two windows
        unsettled = time * (np.exp(-begins / time) - np.exp(-ends / time)) / (ends - begins)
        return difference * (1 - unsettled) + self.lcp_bias(job, level) - self.lcp_bias(job, level - 1), left

    def feed(self, job, kind, generator):
        """Give a kind of sample all that it asks for, with the sampling error of that many samples."""
        samples, level, n = job.state.samples[kind], max(kind - 1, 0), 32
        count = samples.target - samples.drawn
        batch = Batch(job.sampler, job.kind(kind).schedule, samples.stream, samples.drawn, count, job.kind(kind).tally)
        means, left = self.means(job, kind)
        noise = generator.standard_normal((2, n))
        noise = (noise - noise.mean(axis=1, keepdims=True)) / noise.std(axis=1, keepdims=True)
        noise += generator.standard_normal((2, 1)) / np.sqrt(count)
        values = means[:, None, None] + self.noise * (2.0**-level if kind else left) * noise
        kept = np.stack([np.ones((2, n)), np.full((2, n), 1 + left)])
        missing = np.full((2, n), self.missing_push(job, level))
        tally = batch.summarise(Draws(values, np.abs(values[0]), missing, kept, kept[0]))
        job.absorb(batch, type(tally)(*(x if x is None else x * count / n for x in tally))._replace(paths=count))

    def run(self, job, generator, look):
        self.first_settles.clear()
        for _ in range(200):
            for kind in generator.permutation(len(job.state.samples)):
                look()
                if job.state.samples[kind].drawn < job.state.samples[kind].target:
                    self.feed(job, kind, generator)
            before, packed = job.state, exact_text(job.state)
            job.decide()
            assert exact_text(before) == packed, "a decision changed the state that it was given"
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
    settling=st.sampled_from([0.01, 0.5]),
)
methods = st.fixed_dictionaries(
    {}, optional={"levels": st.integers(1, 6), "iterations": st.integers(1, 9), "burn_in": st.floats(0.1, 100)}
)


@settings(max_examples=40)
@example(World(0.0, 1.0, 0.01, 0.01, 0.001), -4, {}, 0)  # closing in restarts the first level
@example(World(0.3, 0.5, 0.01, 0.01, 0.001), -3, {}, 0)  # only the step has a bias
@example(World(0.0, 1.0, 0.25, 0.01, 0.001), -4, {}, 0)  # only the start, and too little for its check to fail
@example(World(0.3, 1.0, 0.01, 0.01, 0.001, settling=0.5), -3, {}, 0)  # the levels settle slowly
@example(World(0.0, 1.0, 0.01, 0.2, 0.001), -2, {"iterations": 1}, 0)  # only the LCP
@given(worlds, st.floats(-6, -0.5), methods | st.just({}), st.integers(0, 2**32))
def test_it_ends_with_a_true_interval_or_a_reason_and_can_be_cut_anywhere(world, digits, method, seed):
    rtol = 10**digits
    job = choice.make_job(pose(TANDEM, None, 0), AdaptiveMLMC(control_variates=False, **method), rtol, 0.0)

    def cut():
        summary = job.question.summary(job.state)
        assert summary is None or not np.isnan([summary.value, summary.half_width]).any()
        assert job.remaining() >= 0
        job.state = job.asked.restored(job.state.to_dict())

    summary = world.run(job, np.random.default_rng(seed), cut)
    assert job.state.stop.is_reached == np.all(summary.half_width <= rtol * np.abs(summary.value))
    # Noise may take 4.9 standard errors, which 300 normals exceed once in 3,000 times. A bias gets a quarter more.
    bias = np.minimum(summary.bias, 1e300)
    assert np.all(np.abs(summary.value - 1) <= 2.5 * (summary.half_width - bias) + 1.25 * bias)
    assert repr(job.asked.restored(storage.unpack(storage.pack(job.state.to_dict()))).ladder) == repr(job.state.ladder)


def test_noise_from_few_samples_is_seldom_taken_for_a_bias_among_many_outputs():
    draws = np.random.default_rng(0).normal(size=(100, 16, 2000))
    found = [Measurement(np.abs(x.mean(axis=0)), x.std(axis=0, ddof=1) / 4, 16) for x in draws]
    # Student's t expects a false alarm in 18 runs of 100, and a normal law would give one in 94.
    assert sum(measurement.significant.any() for measurement in found) < 30
    assert found[0]._replace(size=found[0].size + 4).significant.all()


class Doubtful(SteadyState):
    """The steady state with one more bias, which nothing cures."""

    def biases(self, state, estimate):
        doubt = 0.1 * estimate.size
        own = Bias(bound=doubt, significant=doubt, share=0.1, cure=lambda state, aim: None, source="doubt")
        return [*super().biases(state, estimate), own]


def test_the_controller_knows_a_new_bias_by_its_record_alone(monkeypatch):
    monkeypatch.setattr(choice, "QUESTIONS", [Doubtful, *choice.QUESTIONS])
    result = estimate(TANDEM, rtol=0.05)
    assert result.cause == Cause.BIAS and result.reason.endswith("too much bias remains from doubt")
    assert np.all(result.bias >= 0.1 * result.value) and result.refine(rtol=0.2).converged


def test_the_manuals_new_question_is_one_class_and_one_line(monkeypatch, tmp_path):
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs" / "contributing.md").read_text(), re.S)[1], names)
    monkeypatch.setattr(choice, "QUESTIONS", [names["SecondShift"], *choice.QUESTIONS])
    result, resumed = (estimate(families.one_dimensional(), rtol=0.02, checkpoint=tmp_path / "work") for _ in range(2))
    assert_accurate(result, [0.5], 0.02)  # by then the start has faded to exp(-10)
    assert resumed.value == result.value and result.refine(rtol=0.005).gaussians > result.gaussians
