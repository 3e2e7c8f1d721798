import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrbm import RBM, ControlledRBM, InputError, families, optimize
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.constraints import Constraints


def build(speeds):
    """Two separate stations with means 1 / (2 speed) and 2 / speed."""
    return RBM(-speeds, np.diag([1.0, 4.0]))


def test_a_budget_is_shared_by_the_square_root_rule():
    result = optimize(build, np.array([1.5, 0.5]), jnp.sum, budget=5, prices=[1, 2], steps=60, chains=128)
    best = 5 * np.sqrt([1, 2]) / (np.sqrt([1, 2]) @ [1, 2])
    np.testing.assert_allclose(result.params, best, rtol=0.06)
    assert np.all(result.trajectory @ [1, 2] <= 5 + 1e-9) and result.history["replanned"].sum() > 1
    assert result.value == result.final.value == pytest.approx(np.sum([0.5, 2] / best), rel=0.015)
    assert len(result.plot().lines[0].get_ydata()) == 60


def test_an_objective_of_means_within_bounds():
    result = optimize(
        build, np.ones(2), objective=lambda means: jnp.sum((means - 1) ** 2), bounds=(0.1, [9, 1.5]),
        optimizer=optax.adam(optax.cosine_decay_schedule(0.1, 40), b1=0.5), steps=40, rtol=0.02,
    )  # fmt: skip
    np.testing.assert_allclose(result.params, [0.5, 1.5], rtol=0.04)


def test_it_never_steps_into_an_unstable_model():
    result = optimize(build, np.ones(2), jnp.sum, objective=jnp.negative, optimizer=optax.sgd(9.0), steps=3, rtol=0.05)
    assert np.all(result.trajectory > 0) and result.params[1] < 0.5 and "no minimum" in result.notes[0]


def test_an_optimiser_that_searches_along_a_line():
    def cost(mean, speeds):
        return mean + speeds.sum() / 2

    result = optimize(build, np.array([1.3, 1.5]), jnp.sum, objective=cost, optimizer=optax.lbfgs(), steps=4, rtol=0.03)
    np.testing.assert_allclose(result.params, [1, 2], rtol=0.2)


@given(st.lists(st.floats(-5, 5), min_size=3, max_size=3), st.integers(0, 999))
def test_no_feasible_point_is_nearer_than_the_projection(point, seed):
    constraints = Constraints(Chain(None, np.zeros(3)), (0, [1, 2, 3]), 2.0, [1, 0.5, 2])
    nearest = constraints.project(np.array(point))
    others = np.random.default_rng(seed).random((500, 3)) * [1, 2, 3]
    others = others[others @ [1, 0.5, 2] <= 2]
    assert nearest.min() >= 0 and nearest @ [1, 0.5, 2] <= 2 + 1e-9
    assert np.linalg.norm(nearest - point) <= np.linalg.norm(others - point, axis=1).min() + 1e-9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (2, 1)}, "cross"),
        ({"bounds": (1, None), "budget": 1}, "bounds alone"),
        ({"budget": -1}, "stable"),
        ({"f": None}, "objective"),
    ],
)
def test_bad_problems_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        optimize(build, np.ones(2), **{"f": jnp.sum} | options)


def one_speed(speed):
    return families.one_dimensional(-speed)


def speed_cost(y, speed):
    return y[0] + speed / 8  # 1 / (2 speed) + speed / 8 is least at 2


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.sgd(4.0), sync_period=3, slow_step_size=0.8),
        optax.contrib.sophia(0.15, b1=0.5, b2=0.5, gamma=1.0, weight_decay=0, update_interval=4),
        optax.contrib.sam(optax.sgd(4.0), optax.sgd(0.05), opaque_mode=True),
        optax.contrib.sam(optax.sgd(4.0), optax.sgd(0.05)),
    ],
    ids=["lookahead", "sophia", "opaque sam", "sam"],
)
def test_optimisers_with_needs_of_their_own(optimizer):
    best = optimize(one_speed, 1.3, speed_cost, optimizer=optimizer, steps=15, rtol=0.03)
    assert best.params == pytest.approx(2, abs=0.25)


def test_updates_that_are_not_finite_are_reported():
    best = optimize(one_speed, 1.3, speed_cost, optimizer=optax.scale(np.nan), steps=2, rtol=0.03)
    assert best.params == pytest.approx(1.3) and "NaN or infinite in 2 of 2 steps" in best.notes[0]


def test_every_step_of_a_search_corrects_a_large_bias_of_the_coarsest_level():
    def speed(y, threshold):
        return 10 * jax.nn.sigmoid(20 * (y - threshold))

    def cost(y, threshold):
        return jnp.sum(2 * y + speed(y, threshold))

    y = np.linspace(0, 3, 30_001)
    speeds = np.asarray(speed(y, 0.7), float)
    exact = np.average(2 * y + speeds, weights=np.exp(-2 * np.cumsum(speeds) * y[1]))

    model = ControlledRBM(lambda y, threshold: -speed(y, threshold), 0.7, covariance=np.eye(1))
    result = optimize(model, cost, optimizer=optax.sgd(0.0), steps=30, chains=64, rtol=0.03)
    # The median is what an optimiser that discounts rare large terms would follow.
    assert np.median(result.history["objective"]) == pytest.approx(exact, rel=0.04)
