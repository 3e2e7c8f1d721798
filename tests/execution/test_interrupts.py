"""Ctrl-C at every decision of every kind of job, and a deadline in each part of a call."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrbm
from experiments.support.exact_models import ring_network
from jaxrbm import Cause, families
from jaxrbm.estimators.controller.job import Job
from jaxrbm.estimators.questions import choice
from jaxrbm.execution import driver
from jaxrbm.execution.drawing import Drawing
from jaxrbm.gradients.search import Search, SearchState
from tests.files.stored_jobs import TANDEM, cost, numbers, patience, tandem, total
from tests.helpers import EXAMPLES, Ledger, float64

JOBS = {
    "SteadyState": lambda **kept: jaxrbm.estimate(TANDEM, rtol=0.003, **kept),
    "FiniteTimes": lambda **kept: jaxrbm.estimate(TANDEM, at=[0.5, 2.0], y0=[2, 0], rtol=0.01, **kept),
    "Discounted": lambda **kept: jaxrbm.estimate(TANDEM, discount=1.0, y0=[2, 0], rtol=0.02, **kept),
    "MeanPassage": lambda **kept: jaxrbm.first_passage(TANDEM, jnp.sum, 1.0, rtol=0.1, **kept),
    "RareTail": lambda **kept: jaxrbm.tail_probability(families.one_dimensional(), 6.0, rtol=0.15, **kept),
    "WideAverage": lambda **kept: jaxrbm.estimate(ring_network(2500)[0], jnp.mean, rtol=0.02, **kept),
    "PaperMethod": lambda **kept: jaxrbm.estimate(TANDEM, total, method=jaxrbm.RandomizedMLMC(0.05, 0.5), **kept),
    "with a pilot": lambda **kept: jaxrbm.estimate(patience(), rtol=0.005, **kept),
    "with a burn-in too short": lambda **kept: jaxrbm.estimate(families.symmetric(4, 0.2, 0.5), rtol=0.05, **kept),
    "gradient": lambda **kept: jaxrbm.gradient(tandem, 1.0, total, rtol=0.04, **kept),
    "sweep": lambda **kept: jaxrbm.sweep(tandem, {"speed": [1.0, -1.0, 2.0]}, rtol=0.005, **kept),
}


def interrupt_decision(patch, number):
    """The decision with this number is worked out in full, and interrupted just before it is committed."""
    decide, counter = Job.decide, itertools.count()

    def interrupted(job):
        if next(counter) == number:
            job.question.decide(job.state)
            raise KeyboardInterrupt
        decide(job)

    patch.setattr(Job, "decide", interrupted)


def test_every_kind_of_question_is_among_the_jobs():
    assert {question.__name__ for question in choice.QUESTIONS} <= set(JOBS)


@pytest.mark.filterwarnings("ignore:the sweep was interrupted")
@pytest.mark.parametrize("name", JOBS)
def test_a_job_interrupted_at_any_decision_ends_as_an_unbroken_one(name, tmp_path):
    with Ledger() as unbroken:
        expected = numbers(JOBS[name]())
    assert unbroken.decisions and (" " in name or name.islower() or unbroken.questions == {name})
    for number in range(unbroken.decisions):
        path = tmp_path / str(number)
        with Ledger() as before, pytest.MonkeyPatch.context() as patch:
            interrupt_decision(patch, number)
            cut = JOBS[name](checkpoint=path)
        assert cut.missing if name == "sweep" else cut.cause == Cause.INTERRUPTED
        with Ledger() as after:
            resumed = JOBS[name](checkpoint=path)
        np.testing.assert_array_equal(numbers(resumed), expected)
        assert before.absorbed and not set(before.absorbed) & set(after.launched)
        assert sorted(before.absorbed + after.absorbed) == sorted(unbroken.absorbed)


def test_a_search_interrupted_at_the_end_of_any_step_ends_as_an_unbroken_one(tmp_path):
    def search(**kept):
        return jaxrbm.optimize(tandem, 0.5, cost, steps=5, rtol=0.05, **kept)

    expected, moved_to, step = search(), SearchState.moved_to, Search.step
    assert sum(expected.history["replanned"]) > 1
    for number in range(5):

        def interrupted(state, *arguments, number=number, **keywords):
            if state.steps == number:
                raise KeyboardInterrupt
            return moved_to(state, *arguments, **keywords)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(SearchState, "moved_to", interrupted)
            cut = search(checkpoint=tmp_path / str(number))
        assert len(cut.history) == number and cut.cause == Cause.INTERRUPTED and expected.cause == Cause.REACHED
        taken = []
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Search, "step", lambda own, taken=taken: (taken.append(own.state.steps), step(own)))
            resumed = search(checkpoint=tmp_path / str(number))
        assert taken == list(range(number, 5)) and resumed.history.rows == expected.history.rows
        np.testing.assert_array_equal(resumed.trajectory, expected.trajectory)


def test_the_deadline_reaches_a_pilot_run(monkeypatch, tmp_path):
    monkeypatch.setattr(driver, "_GRACE", 0.0)
    with Ledger() as ledger:
        result = jaxrbm.estimate(patience(), max_seconds=0, checkpoint=tmp_path / "work")
        slope = jaxrbm.gradient(patience(), lambda y: y[0] > 1, max_seconds=0)
    assert not ledger.launched and not ledger.drawn and not (tmp_path / "work").exists()
    assert result.cause == slope.cause == Cause.TIME_LIMIT and "before a first estimate" in result.reason
    assert np.isnan(result.value).all() and np.isinf(result.high).all()
    assert slope.gradient_high.params == np.inf and slope.plan is None and "NOT CONVERGED" in repr(slope)


@pytest.mark.parametrize("part", ["fit", "check"])
def test_ctrl_c_reaches_a_gradients_fit_and_its_check(part, monkeypatch):
    absorb, stream = Drawing.absorb, {"fit": 2**31, "check": 2**31 + 1}[part]

    def interrupted(drawing, batch, draws):
        if batch.stream == stream:
            raise KeyboardInterrupt
        absorb(drawing, batch, draws)

    monkeypatch.setattr(Drawing, "absorb", interrupted)
    g = jaxrbm.gradient(tandem, 1.0, total, rtol=0.1)
    assert not g.converged and g.cause == Cause.INTERRUPTED
    assert np.isnan(g.gradient) if part == "fit" else g.gradient_low < -1.25 < g.gradient_high


CAUSES = {
    "reached": {},
    "time_limit": {"rtol": 1e-4, "max_seconds": 0},
    "bias": {"method": jaxrbm.AdaptiveMLMC(levels=2)},
    "zero": {"f": lambda y: y[0] - 0.5},
    "inaccurate": {"method": jaxrbm.RandomizedMLMC(0.01, 0.5, L=2, N=100)},
}


@pytest.mark.parametrize("cause", CAUSES)
def test_a_cause_can_be_compared_and_outlives_a_checkpoint(cause, tmp_path):
    for _ in range(2):
        result = jaxrbm.estimate(TANDEM, **{"rtol": 0.03} | CAUSES[cause], checkpoint=tmp_path / "work")
        assert result.cause == cause and result.cause is Cause(cause) and result.mapped(np.exp).cause == cause
    result.to_json(tmp_path / "result.json")
    assert jaxrbm.load(tmp_path / "result.json").cause == ("reached" if result.converged else "unknown")


STAGED = {
    "covariance": lambda **kept: jaxrbm.covariance(TANDEM, rtol=0.05, **kept),
    "quantiles": lambda **kept: jaxrbm.quantiles(TANDEM, [0.5, 0.9], rtol=0.05, **kept),
    "push_rates": lambda **kept: jaxrbm.push_rates(TANDEM.replace(upper=[2, 3]), rtol=0.05, **kept),
}


@pytest.mark.parametrize("name", STAGED)
def test_ctrl_c_in_any_stage_ends_the_call_and_spoils_no_checkpoint(name, tmp_path):
    with Ledger() as unbroken:
        expected = numbers(STAGED[name]())
    for number in range(unbroken.decisions):
        with Ledger() as ledger, pytest.MonkeyPatch.context() as patch:
            interrupt_decision(patch, number)
            cut = STAGED[name](checkpoint=tmp_path / str(number))
        assert ledger.decisions == number
        assert cut.cause == Cause.INTERRUPTED or (number and cut.converged)  # the last stage may have had enough
        np.testing.assert_array_equal(numbers(STAGED[name](checkpoint=tmp_path / str(number))), expected)


def test_a_covariance_without_its_means_has_no_value(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr(driver, "_GRACE", 0.0)
        cut = STAGED["covariance"](max_seconds=0, checkpoint=tmp_path / "work")
    assert cut.cause == Cause.TIME_LIMIT and np.isnan(cut.value).all()
    assert STAGED["covariance"](checkpoint=tmp_path / "work").converged


@pytest.mark.filterwarnings("ignore::jaxrbm.AccuracyWarning")
def test_an_analysis_whose_brownian_run_is_interrupted_says_so(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Job, "absorb", interrupted)
    found = jaxrbm.analyze(jaxrbm.load(EXAMPLES / "factory.toml"), rtol=0.1, simulate=2e5)
    assert found.cause == Cause.INTERRUPTED and found.reason.count("interrupted") == 1


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", [None, jaxrbm.RandomizedMLMC(0.1, 0.5)])
def test_error_bars_that_overflow_do_not_converge(method):
    with float64():
        result = jaxrbm.estimate(families.harrison_tandem(), lambda y: 1e160 * y[1], rtol=0.1, method=method)
    assert not result.converged and (method or result.high == np.inf)
