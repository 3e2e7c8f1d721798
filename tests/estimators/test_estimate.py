import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrbm
from jaxrbm import AccuracyWarning, InputError, estimate, families
from jaxrbm.estimators.controller.job import Job
from tests.helpers import assert_accurate

TANDEM, MEANS = families.harrison_tandem(), np.array([0.5, 0.75])


def test_the_same_seed_gives_the_same_result():
    first, again, other = (estimate(TANDEM, seed=seed) for seed in (3, jax.random.key(3), 4))
    np.testing.assert_array_equal([first.value, first.high], [again.value, again.high])
    assert np.all(first.value != other.value)


def test_f_keeps_its_shape_and_sees_what_it_captures_now():
    scale = np.ones((3, 1))

    def f(y):
        return scale * y

    assert_accurate(estimate(TANDEM, f, rtol=0.02), scale * MEANS, 0.02)
    scale = np.array([[1.0], [2.0], [-1.0]])
    assert_accurate(estimate(TANDEM, f, rtol=0.02), scale * MEANS, 0.02)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda y: float(y[0]), "cannot be traced"),
        (lambda y: 1 if y[0] > 1 else 0, "cannot be traced"),
        (lambda y: None, "cannot be traced"),
        (lambda y: y[2], "y\\[2\\]|out of bounds"),
        (lambda y: y[0] + 2 * y[7], "y\\[7\\]|out of bounds"),
        (lambda y: y[-3], "y\\[-3\\]|out of bounds"),
        (lambda y: jnp.log(y - 1), "NaN at y = 0"),
        (lambda y: jnp.sqrt(2 - y), "NaN on a simulated path"),
        (3, "must be a function"),
    ],
)
def test_a_bad_f_is_refused(f, message):
    with pytest.raises(InputError, match=message):
        estimate(TANDEM, f)


@pytest.mark.parametrize(
    "bad",
    [{"rtol": -1}, {"rtol": 0}, {"atol": [1, 2, 3]}, {"max_seconds": -1}, {"method": "paper"}, {"seed": 0.5}],
)
def test_bad_settings_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        estimate(TANDEM, **bad)


def test_a_time_limit_gives_an_honest_interval():
    estimate(TANDEM)
    result = estimate(TANDEM, rtol=1e-5, max_seconds=0.5)
    assert not result.converged and "time limit" in result.reason and "NOT CONVERGED" in repr(result)
    assert np.all(np.abs(result.value - MEANS) < result.high - result.low) and np.all(result.high - result.low < 0.1)


def test_an_interrupt_keeps_the_work(monkeypatch):
    absorb = Job.absorb

    def interrupted(job, batch, tally):
        if job.work > 4e6:
            raise KeyboardInterrupt
        absorb(job, batch, tally)

    with monkeypatch.context() as patch:
        patch.setattr(Job, "absorb", interrupted)
        result = estimate(TANDEM, rtol=0.004)
    assert not result.converged and "interrupted" in result.reason and np.all(np.isfinite(result.high))
    np.testing.assert_array_equal(result.refine().value, estimate(TANDEM, rtol=0.004).value)


def test_a_job_of_hours_says_so_early(monkeypatch):
    absorb = Job.absorb

    def only_early(job, batch, tally):
        assert job.work < 5e9, "no warning yet, after about a thousandth of the job"
        absorb(job, batch, tally)

    monkeypatch.setattr(Job, "absorb", only_early)
    with warnings.catch_warnings(), pytest.raises(AccuracyWarning, match=r"will take about \S+ (hours|days)"):
        warnings.simplefilter("error", AccuracyWarning)
        estimate(families.symmetric(10, 0.2, 0.5), rtol=1e-5)


def test_refining_adds_to_the_samples_and_leaves_the_first_result():
    rough = estimate(TANDEM, rtol=0.008)
    fine = rough.refine(rtol=0.005)
    assert_accurate(fine, MEANS, 0.005)
    assert fine.gaussians - rough.gaussians < estimate(TANDEM, rtol=0.005).gaussians
    np.testing.assert_array_equal(rough.refine().value, rough.value)


def test_results_show_plot_and_store(tmp_path):
    result = estimate(TANDEM)
    assert "<table>" in result._repr_html_() and list(result.to_dataframe()["value"]) == list(result.value)
    np.testing.assert_array_equal(result.plot().lines[0].get_ydata(), result.value)
    np.testing.assert_array_equal(result.plot_levels()[2].lines[0].get_ydata(), result.levels["gaussians"])
    result.to_json(tmp_path / "result.json")
    for stored in (jaxrbm.load(tmp_path / "result.json"), pickle.loads(pickle.dumps(result))):
        assert repr(stored) == repr(result)
        with pytest.raises(InputError, match="cannot be refined"):
            stored.refine(0.001)
