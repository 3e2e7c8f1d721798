"""Sweeps with gradients. One station has the mean variance / (2 |drift|), and an exponential law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxrbm
from jaxrbm import InputError, families, sweep
from jaxrbm.execution.launch import Launch
from jaxrbm.files.sweep_file import read_sweep
from jaxrbm.gradients import self_check
from jaxrbm.model.rbm import as_rbm
from tests.helpers import EXAMPLES

GRID = {"speed": [1.0, -1.0, 2], "variance": [1.0, 3.0]}


def queue(speed, variance=1.0):
    return families.one_dimensional(-speed, variance)


def assert_holds(table, name, truth):
    """The intervals of the rows that converged hold, with half as much room again, and are narrow."""
    good = table["converged"]
    value, low, high = (table[name + end][good] for end in ("", "_low", "_high"))
    truth = np.broadcast_to(truth, good.shape)[good]
    assert good.any() and np.all(np.abs(value - truth) <= 0.75 * (high - low))
    assert np.all(high - low < 0.5 * np.abs(truth))


def test_derivatives_are_true_and_new_points_compile_nothing(compilations):
    table = sweep(queue, GRID, gradient=["speed"], rtol=0.05)
    assert table["converged"].tolist() == (table["speed"] > 0).tolist()
    assert_holds(table, "d_speed", -table["variance"] / 2 / table["speed"] ** 2)
    assert "unstable" in table[2]["reason"] and np.isnan(table[2]["d_speed_low"])
    compilations.clear()
    sweep(queue, {"speed": [1.3, 0.7], "variance": [0.6]}, gradient="speed", rtol=0.05)
    assert not compilations


def test_f_is_differentiated_through_the_model_too():
    def costs(y, model):
        return jnp.array([y[0], y[0] - model.drift[0]])  # their means are 1 / (2 u), and that plus u = b + 3 a

    table = sweep(lambda b, a: queue(b + 3 * a), {"b": [0.7], "a": [0.4]}, costs, gradient=["b", "a"], rtol=0.03)
    slopes = np.array([0, 1]) - 1 / 2 / 1.9**2
    assert_holds(table, "d_b", slopes)
    assert_holds(table, "d_a", 3 * slopes)


def test_a_wrong_derivative_is_caught():
    (row,) = sweep(queue, {"speed": [1.0]}, lambda y: y + jax.lax.stop_gradient(y), gradient=["speed"], rtol=0.05)
    assert not row["converged"] and "disagrees" in row["reason"] and row["d_speed_low"] == -np.inf


def test_a_budget_ends_a_gradient():
    (row,) = sweep(queue, {"speed": [1.0], "variance": [1.0]}, gradient=["speed"], rtol=1e-4, max_gaussians=1e6)
    assert "max_gaussians" in row["reason"] and row["d_speed_low"] < -0.5 < row["d_speed_high"]


def test_an_interrupted_check_is_done_again_and_shards_merge(tmp_path, monkeypatch):
    def run(**options):
        return sweep(queue, GRID, gradient=["speed"], rtol=0.05, **options)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.warns(jaxrbm.AccuracyWarning, match="1 of 3 jobs"):
        patch.setattr(self_check, "check_by_differences", interrupt)
        assert run(shard="0/2", checkpoint=tmp_path / "work")["job"].tolist() == [2]
    run(shard="0/2", checkpoint=tmp_path / "work").to_json(tmp_path / "0.json")
    assert jaxrbm.load(tmp_path / "0.json").merge(run(shard="1/2")).to_csv() == run().to_csv()


def test_a_checkpoint_tells_builds_apart_by_their_slopes(tmp_path):
    options = {"gradient": ["speed"], "rtol": 0.05, "checkpoint": tmp_path / "work"}
    sweep(queue, {"speed": [1.0], "variance": [1.0]}, **options)
    with pytest.raises(InputError, match="another sweep"):
        sweep(lambda speed, variance: queue(speed**2, variance), {"speed": [1.0], "variance": [1.0]}, **options)


def test_points_share_launches_and_keep_their_own_directions(monkeypatch):
    monkeypatch.setenv("JAXRBM_PLAN", "gpu")
    monkeypatch.setenv("JAXRBM_LANES", "2")
    monkeypatch.setattr(self_check, "check_by_differences", lambda *_: self_check.REACHED)  # which saves compiling
    run, models = Launch.run, []
    monkeypatch.setattr(Launch, "run", lambda s: (models.append(len({b.sampler for b in s.batches})), run(s))[1])
    # From so high a start, the mean falls at the rate of the drift.
    table = sweep(lambda x: queue(jnp.exp(x)), {"x": [0.0, 1.0]}, at=0.5, y0=[10.0], gradient=["x"], rtol=0.1)
    assert max(models) == 2 and table["converged"].all()
    assert_holds(table, "d_x", -0.5 * np.exp(table["x"]))


@pytest.mark.parametrize(
    ("build", "gradient", "message"),
    [
        (queue, ["sped"], "'sped', which the grid does not give"),
        (queue, ["speed", "speed"], "two columns"),
        (queue, True, "list of names"),
        (lambda speed: queue(float(speed)), ["speed"], "cannot be traced"),
    ],
)
def test_bad_gradients_are_refused(build, gradient, message):
    with pytest.raises(InputError, match=message):
        sweep(build, {"speed": [1.0]}, gradient=gradient)


# Sweep files.


def read(tmp_path, text):
    (tmp_path / "sweep.toml").write_text(text)
    return read_sweep(tmp_path / "sweep.toml")


def test_a_file_differentiates_by_a_fixed_parameter(tmp_path):
    text = 'family = "one-dimensional"\ngradient = ["drift"]\nrtol = 0.05\ngrid.variance = [3.0]\nfixed.drift = -2'
    assert_holds(sweep(**read(tmp_path, text)), "d_drift", 3 / 8)


def test_a_file_takes_times(tmp_path):
    jaxrbm.save(families.one_dimensional(), tmp_path / "one.json")
    table = sweep(**read(tmp_path, 'model = "one.json"\nat = [1, 4]\nrtol = 0.03\ngrid."drift[0]" = [0]'))
    truth = np.sqrt(2 * table["at"] / np.pi)  # the mean of |B(t)|
    assert table["at"].tolist() == [1, 4] and np.allclose(table["value"], truth, rtol=0.04)


@pytest.mark.parametrize(
    ("model", "point"),
    [
        ("factory.toml", {"arrival_rate_factor": 0.9, "weld.service_scv": 2.0, "inspect.routes.paint": 0.05}),
        ("dense.json", {"drift_factor": 2.0, "drift[1]": -0.5, "covariance[0,1]": 0.2}),
        ("sparse.json", {"reflection[0,1]": -0.1, "reflection[1,0]": -0.5}),
    ],
)
def test_a_files_build_can_be_traced(model, point, tmp_path):
    tandem = families.harrison_tandem()
    jaxrbm.save(tandem, tmp_path / "dense.json")
    jaxrbm.save(
        tandem.replace(reflection=scipy.sparse.csr_array(np.asarray(tandem.reflection))), tmp_path / "sparse.json"
    )
    (tmp_path / "factory.toml").write_text((EXAMPLES / "factory.toml").read_text())
    grid = "".join(f'"{name}" = [{value}]\n' for name, value in point.items())
    build = read(tmp_path, f'model = "{model}"\n[grid]\n{grid}')["build"]
    traced = jax.jit(lambda point: as_rbm(build(**point)))(point).dense()
    plain = as_rbm(build(**point)).dense()
    for name in ("drift", "covariance", "reflection"):
        np.testing.assert_allclose(getattr(traced, name), getattr(plain, name), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('gradient = ["paint.mttr"]', "neither in the grid nor fixed"),
        ('gradient = ["paint.servers"]\ngrid.paint.servers = [2]', "servers is a count"),
        ('at = 1\noutput = "waiting_time"', "only in the long run"),
        ("at = [-1]", "at least 0"),
    ],
)
def test_bad_files_are_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        sweep(**read(tmp_path, f"model = '{EXAMPLES / 'factory.toml'}'\n{text}"))
