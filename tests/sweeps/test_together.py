"""Models that are built, checked, set up and judged together get the results that each gets alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jaxrbm
from jaxrbm import RBM, InputError, sweep
from jaxrbm.estimators.problems.preparing import prepare, prepare_many
from jaxrbm.estimators.questions import together
from jaxrbm.model import stacks
from jaxrbm.model.deferring import checks_deferred
from jaxrbm.model.rbm import scales_of


def tandem(speed, noise=1.0):
    return RBM([-1.0, 1 - speed], [[1.0, 0.0], [0.0, noise]], [[1.0, 0.0], [-1.0, 1.0]])


@pytest.mark.parametrize("f", [None, lambda y: y.sum() ** 2], ids=["means", "a square"])
def test_rows_that_are_judged_together_equal_single_estimates(f, monkeypatch):
    ended = []
    judge = together._ended_together
    monkeypatch.setattr(together, "_ended_together", lambda *jobs: ended.append(judge(*jobs)) or ended[-1])
    table = sweep(tandem, {"speed": np.linspace(0.9, 1.5, 10)}, f, rtol=0.07)
    assert sum(state is not None for states in ended for state in states) >= 3
    outputs = len(table) // 10
    for job in range(10):
        rows = slice(job * outputs, (job + 1) * outputs)
        alone = jaxrbm.estimate(tandem(table["speed"][rows][0]), f, rtol=0.07, seed=int(table["seed"][rows][0]))
        for name in ("value", "low", "high", "bias"):
            np.testing.assert_allclose(table[name][rows], np.ravel(getattr(alone, name)), rtol=1e-9)


@given(st.integers(0, 10_000))
def test_a_stack_passes_only_sound_models_and_gives_them_their_own_scales(seed):
    random = np.random.default_rng(seed)
    noise = random.normal(size=(8, 3, 3))
    covariance = noise @ noise.mT - random.choice([0, 0.3], (8, 1, 1)) * np.eye(3)
    reflection = np.eye(3) * random.uniform(1, 2, (8, 1, 3)) - random.uniform(-0.02, 0.7, (8, 3, 3)) * (1 - np.eye(3))
    arrays = [np.float32(x) for x in (random.uniform(-2, 0.5, (8, 3)), covariance, reflection)]
    with checks_deferred():
        models = [RBM(*own) for own in zip(*arrays)]
    for found, *own in zip(stacks.checked_together(models), *arrays):
        if found is not None:
            ours, theirs = scales_of(found), scales_of(RBM(*own))
            np.testing.assert_allclose([ours.margins, ours.sizes], [theirs.margins, theirs.sizes], rtol=1e-9)
            assert ours.relaxation_time == pytest.approx(theirs.relaxation_time, rel=1e-9)


@pytest.mark.parametrize("dim", [2, 10])
def test_many_models_get_the_very_dynamics_that_each_gets_alone(dim):
    models = [jaxrbm.families.symmetric(dim, beta, beta / 3) for beta in np.linspace(0.5, 0.9, 70)]
    for model, among_many in zip(models, stacks.members(prepare_many(models)), strict=True):
        jax.tree.map(np.testing.assert_array_equal, among_many, prepare(model))


def one_station(speed):
    return RBM([-speed], [[1.0]])


def with_a_fallback(x):
    try:
        return one_station(x - 1)
    except InputError:
        return one_station(5.0)


@pytest.mark.parametrize(
    ("build", "values"),
    [
        (lambda x: one_station(1 + 2**-x), [0, 2]),
        (lambda x: one_station(round(x, 1)), [0.1, 0.15]),
        (lambda x: RBM([-x], factor=x * jnp.eye(1), reflection=scipy.sparse.eye_array(1)), [1.0, 3.0]),
        (lambda x: one_station(1.0).replace(drift=one_station(1.0).drift.at[0].set(-x)), [2.0, 3.0]),
        (with_a_fallback, [2.0, 0.5]),
    ],
    ids=["a negative power", "rounding", "a factor", "several models", "a refusal that is caught"],
)
def test_each_point_has_the_model_of_a_plain_call(build, values):
    for row in sweep(build, {"x": values}, rtol=0.1):
        assert row["value"] == jaxrbm.estimate(build(row["x"]), rtol=0.1, seed=row["seed"]).value


def test_a_gradients_other_parameters_keep_their_meaning():
    table = sweep(lambda x, n: one_station(x * (1 + 2**-n)), {"x": [1.0], "n": [0, 2]}, gradient=["x"], rtol=0.1)
    np.testing.assert_allclose([table["value"], -table["d_x"]], [[0.25, 0.4]] * 2, rtol=0.12)


def test_a_bad_point_among_good_ones_gets_the_message_of_a_single_model():
    grid = {"speed": [1.5, -1.0, np.nan], "noise": [1.0, -1.0]}
    for row in sweep(tandem, grid, lambda y: y[0], rtol=0.2):
        try:
            tandem(float(row["speed"]), row["noise"])
        except InputError as error:
            assert row["reason"] == str(error)
        else:
            assert row["converged"]
