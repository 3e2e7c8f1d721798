"""Models that are built, checked, set up and judged together get the results that each gets alone."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jaxrbm
from jaxrbm import RBM, InputError, families, sweep
from jaxrbm.estimators.questions import together
from jaxrbm.model import stacks
from jaxrbm.model.rbm import scales_of
from jaxrbm.sweeps.tracing import Tracer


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
    stack = RBM._unflatten((None, True), [*arrays, None, None, None, None])
    for found, *own in zip(stacks.sound_members(stack), *arrays):
        if found is not None:
            ours, theirs = scales_of(found), scales_of(RBM(*own))
            np.testing.assert_allclose([ours.margins, ours.sizes], [theirs.margins, theirs.sizes], rtol=1e-9)
            assert ours.relaxation_time == pytest.approx(theirs.relaxation_time, rel=1e-9)


@pytest.mark.parametrize(
    "build",
    [
        lambda x, n: families.symmetric(n, x),
        lambda x, n: RBM(-jnp.ones(3) * n, factor=x * jnp.eye(3)),
        lambda x, n: RBM([-x, -n], np.eye(2), scipy.sparse.csr_array([[1.0, 0], [-0.5, 1]])),
    ],
    ids=["an integer as a size", "a factor", "a sparse matrix"],
)
def test_traced_models_are_those_of_plain_calls(build):
    points = [{"x": x, "n": n} for x in (0.5, 0.75) for n in (2, 3)]
    for point, traced in zip(points, Tracer(lambda values: build(**values)).models(points)):
        plain = build(**point)
        np.testing.assert_array_equal(traced.drift, plain.drift)
        np.testing.assert_allclose(scales_of(traced).sizes, scales_of(plain).sizes, rtol=1e-9)


def test_a_build_that_branches_or_draws_is_not_traced():
    random = np.random.default_rng(0)
    points = [{"x": 1.0}, {"x": 2.0}]
    for build in (lambda p: tandem(p["x"] if p["x"] > 1 else 3.0), lambda p: tandem(p["x"] + random.random())):
        assert Tracer(build).models(points) == [None, None]


def test_a_bad_point_among_traced_ones_gets_the_message_of_a_single_model():
    grid = {"speed": [1.5, -1.0, np.nan], "noise": [1.0, -1.0]}
    for row in sweep(tandem, grid, lambda y: y[0], rtol=0.2):
        try:
            tandem(float(row["speed"]), row["noise"])
        except InputError as error:
            assert row["reason"] == str(error)
        else:
            assert row["converged"]
