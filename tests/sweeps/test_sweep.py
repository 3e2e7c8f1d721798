import numpy as np
import pytest

import jaxrbm
from jaxrbm import InputError, families, sweep
from jaxrbm.execution import rounds, runner
from jaxrbm.execution.launch import Launch
from tests.helpers import assert_covers

GRID = {"drift": [-1.0, -2.0, 0.5], "variance": np.array([1.0, 3.0])}


def test_rows_are_tidy_true_and_repeatable_from_their_seed():
    table = sweep(families.one_dimensional, GRID, replications=2)
    good = table["drift"] < 0
    assert len(table) == 12 and list(table["converged"]) == list(good) and len(set(table["seed"])) == 12
    truth = (table["variance"] / -2 / table["drift"])[good]
    assert_covers(*(table[name][good] for name in ("value", "low", "high")), truth, 0.0101 * truth)
    assert all("unstable" in reason for reason in table["reason"][~good])
    assert {"seed", "method", "rtol", "jaxrbm", "jax", "device"} <= set(table.to_dataframe().columns)
    row = table[5]
    assert (
        jaxrbm.estimate(families.one_dimensional(row["drift"], row["variance"]), seed=row["seed"]).value == row["value"]
    )


def test_common_random_numbers_cancel_the_noise():
    table = sweep(families.one_dimensional, {"drift": [-1.0, -2.0]}, common_random_numbers=True)
    assert table["value"][0] == pytest.approx(2 * table["value"][1], rel=1e-5)


def test_models_share_one_compilation_and_one_batch(monkeypatch, compilations):
    monkeypatch.setenv("JAXRBM_PLAN", "gpu")
    run, models = Launch.run, []
    monkeypatch.setattr(Launch, "run", lambda s: (models.append(len({b.sampler for b in s.batches})), run(s))[1])
    monkeypatch.setenv("JAXRBM_LANES", "1")
    alone = sweep(families.one_dimensional, GRID, rtol=0.03)
    assert max(models) == 1
    monkeypatch.setenv("JAXRBM_LANES", "8")
    together = sweep(families.one_dimensional, GRID, rtol=0.03)
    assert max(models) > 1
    np.testing.assert_allclose(together["value"], alone["value"], rtol=1e-5)
    monkeypatch.delenv("JAXRBM_PLAN")
    sweep(families.one_dimensional, GRID)
    compilations.clear()
    sweep(families.one_dimensional, [{"drift": -0.3}, {"drift": -7.0, "variance": 0.2}])
    assert not compilations


def test_replications_that_share_a_lane_equal_single_estimates():
    method = jaxrbm.RandomizedMLMC(0.1, 0.5)
    table = sweep(families.harrison_tandem, {}, replications=4, method=method)
    singles = [
        jaxrbm.estimate(families.harrison_tandem(), method=method, seed=seed).value for seed in table["seed"][::2]
    ]
    np.testing.assert_allclose(table["value"], np.ravel(singles), rtol=1e-6)


def test_shards_merge_to_the_whole(tmp_path):
    whole = sweep(families.one_dimensional, GRID)
    for n in range(3):
        sweep(families.one_dimensional, GRID, shard=f"{n}/3").to_json(tmp_path / f"{n}.json")
    first, *others = (jaxrbm.load(tmp_path / f"{n}.json") for n in (2, 0, 1, 0))
    assert first.missing == 4 and first.merge(*others).to_csv() == whole.to_csv()
    with pytest.raises(InputError, match="not parts of one sweep"):
        first.merge(sweep(families.one_dimensional, GRID, seed=1, shard=(0, 3)))


@pytest.mark.parametrize("budget", [None, 1e6])
def test_rows_do_not_depend_on_how_the_work_is_sliced(monkeypatch, budget):
    settings = {"replications": 3, "rtol": 0.001, "max_gaussians": budget}
    expected = sweep(families.one_dimensional, GRID, **settings)
    assert any("max_gaussians" in reason for reason in expected["reason"]) == bool(budget)
    monkeypatch.setattr(rounds, "_ROUND_BATCHES", 3)
    monkeypatch.setattr(runner, "cores", lambda: 1)  # eight jobs to a round, so two rounds overlap
    assert sweep(families.one_dimensional, GRID, **settings).to_csv() == expected.to_csv()


def test_a_costly_point_is_cut_and_says_so():
    (row,) = sweep(families.one_dimensional, {"drift": [-1.0]}, rtol=1e-4, max_gaussians=1e6)
    assert not row["converged"] and "max_gaussians" in row["reason"] and abs(row["value"] - 0.5) < 0.01


def test_a_checkpoint_knows_when_build_has_changed(tmp_path):
    sweep(lambda x: families.one_dimensional(-x), {"x": [1.0]}, checkpoint=tmp_path / "work")
    with pytest.raises(InputError, match="another sweep"):
        sweep(lambda x: families.one_dimensional(-2 * x), {"x": [1.0]}, checkpoint=tmp_path / "work")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"drfit": [1]}}, "drfit"),
        ({"grid": {"drift": -1}}, "list of values"),
        ({"grid": GRID, "shard": "3/3"}, "from 0"),
    ],
)
def test_bad_sweeps_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        sweep(families.one_dimensional, **options)


def test_an_error_of_the_library_stops_the_sweep(monkeypatch):
    def broken(*_, **__):
        raise ValueError("a fault of the library")

    def build(drift):
        return jaxrbm.RBM([1 / drift], [[1.0]])

    assert jaxrbm.sweep(build, {"drift": [0]}).failed == 1  # the user's own division by 0
    monkeypatch.setattr("jaxrbm.model.checks.check_covariance", broken)
    with pytest.raises(ValueError, match="a fault of the library"):
        jaxrbm.sweep(build, {"drift": [-1.0]})


def test_shards_of_unlike_functions_do_not_merge():
    parts = [
        jaxrbm.sweep(families.one_dimensional, {"drift": [-2.0, -3.0]}, f, rtol=0.1, shard=(n, 2))
        for n, f in enumerate((lambda y: 1 - y[0], lambda y: y[0] - 1))
    ]
    with pytest.raises(jaxrbm.InputError, match="not parts of one sweep"):
        parts[0].merge(parts[1])
