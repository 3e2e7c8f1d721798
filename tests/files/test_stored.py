"""Files written by earlier releases. They are never edited, and must open whole in every later one."""

import json
import pickle
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrbm
from jaxrbm import families
from tests.helpers import assert_accurate

STORED = Path(__file__).parent / "stored" / "v1"
GRID = {"drift": [-1.0, -2.0, 1.0]}


@pytest.mark.parametrize("suffix", ["toml", "json", "csv", "npz"])
def test_networks(suffix):
    net = jaxrbm.load(STORED / f"network.{suffix}")
    assert (tuple(net.names), tuple(net.servers)) == (("cut", "paint"), (1, 2))
    np.testing.assert_allclose(net.utilization, [0.5, 0.8], rtol=1e-6)
    np.testing.assert_allclose([net.arrival_scv, net.service_scv], [[2, 1], [1, 0.25]])


@pytest.mark.parametrize("suffix", ["toml", "json", "npz"])
def test_structured_rbms(suffix):
    model = jaxrbm.load(STORED / f"rbm.{suffix}")
    assert isinstance(model.covariance, jaxrbm.LowRank) and isinstance(model.reflection, jaxrbm.Sparse)
    dense = model.dense()
    np.testing.assert_array_equal(dense.drift, [-1, -0.5])
    np.testing.assert_array_equal([dense.covariance, dense.reflection], [[[2, 0.5], [0.5, 1.25]], [[1, 0], [-1, 1]]])


def test_results():
    result, analysis, sweep = (jaxrbm.load(STORED / f"{name}.json") for name in ("result", "analysis", "sweep"))
    assert_accurate(result, [0.5, 0.75], 0.02)
    assert result.levels["level"].tolist() == [0, 1, 2] and result.settings["rtol"] == 0.02
    assert analysis.bottleneck == "paint" and analysis.waiting_time.value[0] == pytest.approx(0.75, rel=0.05)
    np.testing.assert_allclose(sweep["value"], [0.5, 0.25, np.nan], rtol=0.02)
    assert "unstable" in sweep["reason"][2]


@pytest.mark.parametrize("name", ["gradient", "sensitivity", "optimization"])
def test_reports(name):
    report = jaxrbm.load(STORED / f"{name}.json")
    assert (report["format"], report["version"]) == (f"jaxrbm.{name}", 1)
    assert report == json.loads((STORED / f"{name}.json").read_text())
    assert report[{"gradient": "gradient", "sensitivity": "effects", "optimization": "history"}[name]]


def test_unfinished_checkpoints_resume(tmp_path):
    for path in STORED.glob("*.checkpoint"):
        shutil.copy(path, tmp_path)
    tandem = families.harrison_tandem()
    assert_accurate(jaxrbm.estimate(tandem, checkpoint=tmp_path / "estimate.checkpoint"), [0.5, 0.75], 0.01)
    paper = jaxrbm.estimate(tandem, method=jaxrbm.RandomizedMLMC(0.05, 0.5), checkpoint=tmp_path / "paper.checkpoint")
    assert np.all(np.abs(paper.value - [0.5, 0.75]) < paper.high - paper.low)
    table = jaxrbm.sweep(families.one_dimensional, GRID, rtol=0.02, checkpoint=tmp_path / "sweep.checkpoint")
    np.testing.assert_allclose(table["value"], jaxrbm.load(STORED / "sweep.json")["value"], rtol=0.02)
    for path in STORED.glob("*.checkpoint"):
        assert (tmp_path / path.name).read_bytes() != path.read_bytes()


def test_finished_checkpoints_give_their_results(tmp_path):
    shutil.copytree(STORED / "finished", tmp_path, dirs_exist_ok=True)
    resumed = jaxrbm.estimate(families.harrison_tandem(), rtol=0.05, checkpoint=tmp_path / "estimate.checkpoint")
    net = jaxrbm.Network([1, 0], [0.5, 0.0008], [[0, 1], [0, 0]])
    pairs = [(resumed, jaxrbm.load(tmp_path / "estimate.json"))]
    for _ in range(2):  # the second time, it has been written again
        analysis = jaxrbm.analyze(net, rtol=0.1, checkpoint=tmp_path / "fast_station.checkpoint")
        pairs.append((analysis.waiting_time, jaxrbm.load(tmp_path / "fast_station.json").waiting_time))
    for now, then in pairs:
        assert now.converged and now.gaussians == then.gaussians
        np.testing.assert_allclose([now.value, now.low, now.high], [then.value, then.low, then.high], rtol=1e-6)
    with pytest.raises(jaxrbm.InputError, match="checkpoint of another"):
        jaxrbm.analyze(net, rtol=0.2, checkpoint=tmp_path / "fast_station.checkpoint")


def test_version_2(tmp_path):
    shutil.copytree(STORED.parent / "v2", tmp_path, dirs_exist_ok=True)
    tree = jaxrbm.load(tmp_path / "result.json")
    assert tree.value["means"] == pytest.approx([0.5, 0.75], rel=0.02) and tree.low["total"] < 1.25 < tree.high["total"]
    resumed = jaxrbm.estimate(families.harrison_tandem(), rtol=0.002, checkpoint=tmp_path / "estimate.checkpoint")
    assert_accurate(resumed, [0.5, 0.75], 0.002)
    model = families.one_dimensional(-0.5, 1.0)
    tail = jaxrbm.tail_probability(model, 12.0, rtol=0.3, checkpoint=tmp_path / "tail.checkpoint")
    assert_accurate(tail, np.exp(-12), 0.3)


def test_an_analysis_of_version_2_and_a_sample():
    ward = jaxrbm.load(STORED.parent / "v2" / "analysis.json").predicted
    assert ward.loss.value[0] == pytest.approx(0.5, rel=0.02) and ward.loss.source[0] == "simulation"
    assert np.shape(jaxrbm.load(STORED / "sample.json")["Y"]) == (5, 2)


@pytest.mark.parametrize(
    ("name", "samples", "value", "slopes"),
    [
        ("steady", [256, 256, 256], 1.2511127, [1.2441024, 0.9112194]),
        ("transient", [1280, 256, 256], 3.6143632, [1.7171515, 0.9877377]),
    ],
)
def test_pickled_plans_give_what_they_gave(name, samples, value, slopes):
    plan = pickle.loads((STORED / f"{name}_plan.pickle").read_bytes())
    assert plan.converged and plan.levels["samples"].tolist() == samples
    found = jax.value_and_grad(lambda model: jaxrbm.expectation(model, jnp.sum, plan, 0).sum())(
        families.harrison_tandem()
    )
    np.testing.assert_allclose([found[0], *found[1].drift], [value, *slopes], rtol=1e-4)


def test_a_polyhedron_priorities_and_a_population():
    simplex = jaxrbm.load(STORED.parent / "v2" / "simplex.json")
    np.testing.assert_array_equal(simplex.domain.offsets, [0, 0, -1])
    shop, closed, analysis = (
        jaxrbm.load(STORED.parent / "v3" / name) for name in ("shop.toml", "closed.json", "analysis.json")
    )
    assert (shop.priority, shop.preemptive) == ((1, np.inf), (True,))
    assert closed.throughput == pytest.approx([0.75, 0.75])
    assert analysis.predicted.step_wait.value == pytest.approx([1 / 3, 5 / 3], rel=0.03)
