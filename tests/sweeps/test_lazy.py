"""Large grids: what a shard touches, how rows are held, and what tells one sweep from another."""

import pickle
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pandas
import pytest

import jaxrbm
from jaxrbm import InputError, families, storage, sweep
from jaxrbm.sweeps import marks, shard
from jaxrbm.sweeps.grid import Grid
from tests.helpers import assert_covers

STORED = Path(__file__).parents[1] / "files" / "stored"
SPEEDS = {"speed": np.linspace(1, 2, 1001)}


def queue(speed, variance=1.0):
    """Its mean is variance / (2 speed). `float` keeps JAX from tracing it."""
    return families.one_dimensional(-float(speed), float(variance))


def test_a_shard_builds_few_points_but_its_own():
    built = set()

    def build(speed, variance):
        built.add((float(speed), float(variance)))
        return queue(speed, variance)

    grid = {"speed": np.linspace(1, 2, 1000), "variance": range(1, 10_001)}
    table = sweep(build, grid, rtol=0.1, shard=(7, 2_000_001))
    assert table["job"].tolist() == [7 + 2_000_001 * n for n in range(5)] and table.missing == 10**7 - 5
    assert table["variance"].tolist() == [8, 9, 10, 11, 12] and len(built) <= 5 + 16
    truth = table["variance"] / 2 / table["speed"]
    assert_covers(table["value"], table["low"], table["high"], truth, 0.101 * truth)
    alone = jaxrbm.estimate(queue(table[3]["speed"], 11), rtol=0.1, seed=table[3]["seed"])
    assert [table[3][name] for name in ("value", "low", "high")] == [alone.value, alone.low, alone.high]


def test_a_grid_is_not_spelt_out():
    tracemalloc.start()
    grid = Grid({"n": range(10**7)})
    last, _ = grid[10**7 - 1], grid.digest()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert last == {"n": 10**7 - 1} and peak < 10**7


def test_a_grid_is_known_by_its_values():
    assert len({Grid({"n": values}).digest() for values in (range(3), [0, 1, 2], np.arange(3, dtype=np.int32))}) == 1
    assert len({Grid({"n": values}).digest() for values in ([0, 1], [0.0, 1.0], [False, True], ["0", "1"])}) == 4


def test_a_dataframe_is_a_list_of_points():
    points = [{"speed": 1.5, "variance": 2}, {"speed": -1.0, "variance": 1}, {"speed": 0.5, "variance": 3}]
    listed = sweep(queue, points, rtol=0.1)
    framed = sweep(queue, pandas.DataFrame(points, index=[7, 3, 5]), rtol=0.1)
    assert framed.to_json() == listed.to_json() and framed.parameters == ["speed", "variance"] and framed.failed == 1
    for frame in (pandas.DataFrame(np.ones((2, 2))), pandas.DataFrame({"speed": []})):
        with pytest.raises(InputError, match="of the grid|no rows"):
            sweep(queue, frame)


def test_columns_agree_with_rows(tmp_path):
    points = [{"speed": 1.0}, {"speed": -1, "variance": np.inf}, {"speed": 2.0, "variance": 3.0}]
    table = sweep(queue, points, rtol=0.1, replications=2)
    table.to_json(tmp_path / "table.json")
    rows = table.table()
    assert "variance" not in table.records[0] and table[-1] == rows[-1]
    for own in (table, jaxrbm.load(tmp_path / "table.json"), pickle.loads(pickle.dumps(table))):
        for name in rows.columns:
            np.testing.assert_array_equal(own[name], rows[name], strict=True)
        pandas.testing.assert_frame_equal(own.to_dataframe().dropna(), rows.to_dataframe().dropna(), check_like=True)


def test_large_models_are_set_up_few_at_a_time(monkeypatch):
    monkeypatch.setattr(shard, "_ALIVE_BYTES", 3 * shard._TALLY_BYTES)
    set_up, held = shard.Shard._set_up, []

    def counted(self, numbers):
        held.append(len(numbers) + len(self._ready) + len(self._alive))
        set_up(self, numbers)

    monkeypatch.setattr(shard.Shard, "_set_up", counted)
    assert len(sweep(queue, {"speed": range(1, 11)}, rtol=0.1)) == 10 and max(held) <= 3


@pytest.mark.parametrize("changed", ["build", "f", "operation"])
def test_a_checkpoint_notices_a_change_at_any_point_that_it_holds(changed, tmp_path):
    def run(is_changed):
        def build(speed):
            return queue(speed * (1.001 if is_changed and changed == "build" and speed == 6 else 1))

        def f(y, model):
            if is_changed and model.drift[0] == -6 and changed != "build":
                return y - 3.5 if changed == "f" else y + 3
            return y - 3

        return sweep(build, {"speed": range(1, 9)}, f, rtol=0.1, shard=(1, 4), checkpoint=tmp_path / "work")

    first = run(False)
    assert first["speed"].tolist() == [2, 6] and run(False).to_json() == first.to_json()
    before = (tmp_path / "work").read_bytes()
    with pytest.raises(InputError, match="another sweep"):
        run(True)
    assert (tmp_path / "work").read_bytes() == before


def test_a_checkpoint_resumes_under_another_jax(tmp_path):
    def run():
        return sweep(queue, {"speed": [1.0, 2.0]}, lambda y: y - 3, rtol=0.1, checkpoint=tmp_path / "work")

    first = run()
    saved = storage.unpack((tmp_path / "work").read_bytes())
    saved["state"]["tracer"] = "another"
    saved["state"]["finished"]["jobs"]["traces"] += 1
    (tmp_path / "work").write_bytes(storage.pack(saved))
    assert run().to_json() == run().to_json() == first.to_json()


def test_shards_of_a_large_grid_merge_only_if_they_are_alike():
    def part(index, build=lambda speed: families.one_dimensional(-speed), **options):
        return sweep(build, **{"grid": SPEEDS} | options, rtol=0.1, shard=(index, 1001))

    def differs_at_one_point(speed):
        return families.one_dimensional(-speed - (abs(speed - 1.002) < 1e-4))

    first = part(1)
    assert first.merge(part(2))["job"].tolist() == [1, 2]
    other_grid = {"speed": np.where(np.arange(1001) == 2, 1.5, SPEEDS["speed"])}
    for other in (part(2, differs_at_one_point), part(2, grid=other_grid), part(2, f=lambda y: y - 3)):
        with pytest.raises(InputError, match="not parts of one sweep"):
            first.merge(other)


def test_a_shard_of_the_last_release_merges_with_one_of_this(tmp_path, monkeypatch):
    def second(**options):
        return sweep(families.one_dimensional, {"drift": [-1.0, -2.0, 1.0]}, **{"rtol": 0.05} | options, shard="1/2")

    old = jaxrbm.load(STORED / "v2" / "sweep_shard.json")
    assert old.merge(second()).missing == second().merge(old).missing == 0
    with pytest.raises(InputError, match="not parts of one sweep"):
        old.merge(second(rtol=0.06))
    monkeypatch.setattr(marks, "SMALL_GRID", 2)
    with pytest.raises(InputError, match="Run the earlier part again"):
        old.merge(second())
    path = shutil.copy(STORED / "v3" / "sweep_shard.checkpoint", tmp_path)
    for _ in range(2):  # the second time, it has been written again
        assert old.merge(second(checkpoint=path)).missing == 0


def test_results_of_earlier_releases_open_whole():
    pickled = pickle.loads((STORED / "v2" / "sweep_shard.pickle").read_bytes())
    assert pickled.to_json() == jaxrbm.load(STORED / "v2" / "sweep_shard.json").to_json()
    table = jaxrbm.load(STORED / "v3" / "sweep.json")
    np.testing.assert_allclose([table["value"], table["d_drift"]], [[0.25, np.nan], [0.125, np.nan]], rtol=0.05)
