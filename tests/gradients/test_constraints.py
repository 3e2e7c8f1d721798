import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxrbm
from jaxrbm import RBM, InputError, optimize
from jaxrbm.gradients.rounds import is_flat
from jaxrbm.gradients.search import Search
from jaxrbm.queues.questions.least_capacity import least_capacity


def queues(speeds):
    """Their means are 0.5 and 2 over their speeds."""
    return RBM(-speeds, np.diag([1.0, 4.0]))


def total_speed(means, speeds):
    return jnp.sum(speeds)


def test_the_least_speed_for_a_total_and_the_price_of_that_total():
    def limits(means, speeds):
        return {"total": jnp.sum(means) - 1.5, "slack": means[0] - 5}

    found = optimize(queues, pd.Series({"a": 4.0, "b": 4.0}), objective=total_speed, constraints=limits, rtol=0.02)
    speeds = found.params
    assert found.feasible
    assert 1.5 * 0.94 < 0.5 / speeds["a"] + 2 / speeds["b"] < 1.5
    assert speeds["b"] / speeds["a"] == pytest.approx(2, rel=0.1)
    assert found.multipliers["total"] == pytest.approx(2, rel=0.2)
    assert found.multipliers["slack"] == 0
    assert found.constraints.low["slack"] < 0.5 / speeds["a"] - 5 < found.constraints.high["slack"]
    assert list(found.trajectory.columns) == ["a", "b"]


def test_a_constraint_that_the_bounds_forbid_is_reported():
    found = optimize(
        queues,
        np.ones(2),
        objective=total_speed,
        constraints=lambda means: means - 0.5,
        bounds=(0.1, 2),
        steps=15,
        rtol=0.05,
    )
    assert not found.feasible
    assert "NOT FEASIBLE" in found.text(None)


@pytest.mark.parametrize("start", [4.0, 0.3])
def test_a_share_near_1_from_either_side(start):
    """The share within 1 is 1 - exp(-2 speed), so the least speed is log(10). The price there is exp(2 speed) / 2."""

    def queue(speed):
        return RBM(-speed * jnp.ones(1), [[1.0]])

    found = optimize(
        queue, start, lambda y: 1.0 * (y[0] <= 1), objective=total_speed, constraints=lambda m: 0.99 - m, rtol=0.03
    )
    assert found.feasible
    assert np.log(10) < found.params < 1.08 * np.log(10)
    assert found.multipliers == pytest.approx(np.exp(2 * found.params) / 2, rel=0.3)


def test_a_search_stops_by_itself_and_resumes_alike(tmp_path, monkeypatch):
    arguments = (queues, np.array([0.5, 3.0]), jnp.sum)
    options = {"budget": 3, "bounds": (0.1, None), "rtol": 0.05}
    whole = optimize(*arguments, **options)
    assert len(whole.history) <= 150
    assert whole.stationary
    assert whole.params == pytest.approx([1, 2], rel=0.03)

    step = Search.step

    def interrupted(search):
        if search.state.steps == 60:
            raise KeyboardInterrupt
        step(search)

    with monkeypatch.context() as patch:
        patch.setattr(Search, "step", interrupted)
        assert "before it had ceased to gain" in optimize(*arguments, **options, checkpoint=tmp_path / "job").notes[0]
    assert np.array_equal(optimize(*arguments, **options, checkpoint=tmp_path / "job").params, whole.params)


def test_a_search_of_a_hundred_steps_resumes_when_no_steps_are_given(tmp_path):
    options = {"budget": 3, "rtol": 0.05, "checkpoint": tmp_path / "job"}
    optimize(queues, np.full(2, 1.5), jnp.sum, steps=100, max_seconds=0, **options)
    assert len(optimize(queues, np.full(2, 1.5), jnp.sum, **options).history) == 100


def test_a_gradient_is_told_from_noise():
    generator = np.random.default_rng(0)
    noises = generator.standard_normal((200, 12, 5))
    assert np.mean([is_flat(noise) for noise in noises]) > 0.96
    assert not any(is_flat(noise + 1.5) for noise in noises)
    assert is_flat(noises[0, :3]) is None


def test_a_discounted_cost_is_minimised_from_a_start():
    """The state is free, so the cost is a quadratic in the drift, which is least at -r y0 / 2."""

    def free(drift):
        return RBM(drift * jnp.ones(1), [[0.1]], lower=-np.inf, steady=False)

    found = optimize(free, -0.1, lambda y: y[0] ** 2, discount=0.5, y0=2.0, steps=50, rtol=0.03)
    assert found.params == pytest.approx(-0.5, rel=0.05)


def test_bounds_are_aligned_by_label():
    start = pd.Series({"b": 1.0, "a": 1.0})
    found = optimize(queues, start, jnp.sum, bounds=(None, pd.Series({"a": 1.2, "b": 1.1})), steps=8, rtol=0.05)
    assert found.params.to_dict() == pytest.approx({"b": 1.1, "a": 1.2})
    with pytest.raises(InputError, match="differ in the labels"):
        optimize(queues, start, jnp.sum, bounds=(None, pd.Series({"a": 1.2, "c": 1.1})))


def test_the_least_capacity_of_a_queue_with_constant_service_is_checked_by_simulation():
    """Erlang's formula for M/D/1 gives the share of waits within a time."""
    net = jaxrbm.Network(arrival_rate=1.0, mean_service_time=0.5, service_scv=0.0)
    found = least_capacity(net, 2.0, 0.9, np.ones(1), simulate=3e6, rtol=0.05)
    service = float(found.model.mean_service_time[0])
    counts = np.arange(int(2.0 / service) + 1)
    times = counts * service - 2.0
    exact = (1 - service) * np.sum(np.exp(-times) * times**counts / np.cumprod(np.maximum(counts, 1)))
    assert found.feasible
    assert found.changes["from"][0] == "simulation"
    assert 0.9 <= exact <= 0.94


def test_a_series_is_read_whole_or_by_its_labels():
    weights = pd.Series({2: 3.0, 1: 1.0})
    assert jaxrbm.estimate(queues(np.ones(2)), lambda y, p: y @ p, params=weights).value == pytest.approx(3.5, rel=0.02)
    found = jaxrbm.gradient(lambda p: queues(jnp.array([p[1], p[2]])), weights, jnp.sum, rtol=0.05)
    assert found.gradient.to_dict() == pytest.approx({1: -0.5, 2: -2 / 9}, rel=0.1)
