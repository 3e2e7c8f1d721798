import argparse
import json
import shutil

import jax
import numpy as np
import openpyxl
import pytest

import jaxrbm
from jaxrbm.cli import cluster, machine
from jaxrbm.cli.main import main
from tests.helpers import EXAMPLES, finish, start

LINE = "name,arrival_rate,mean_service_time,routes\na,1,0.5,b\nb,0,0.8,\n"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "line.csv").write_text(LINE)
    shutil.copy(EXAMPLES / "tandem.toml", tmp_path)

    def command(line, status=0):
        assert main(line.split()) == status
        out, err = capsys.readouterr()
        return err if status else json.loads(out) if "--json" in line else out

    return command


def test_estimate(run):
    result = run("estimate --family symmetric --dim 10 --method paper --epsilon 0.05 --json")
    assert result["settings"]["N"] == 840 and result["notes"] == ["Exact value: 0.4"]
    np.testing.assert_allclose(run("estimate tandem.toml --json")["value"], [0.5, 0.75], rtol=0.02)
    assert run("estimate tandem.toml --tail 1 3 5 --rtol 0.05 --csv").startswith("threshold,value,low,high")


def test_analyze_writes_what_load_reads(run, tmp_path):
    printed = run("analyze line.csv --rtol 0.03 --output a.json --plot a.png")
    assert 'Bottleneck: "b"' in printed and printed == repr(jaxrbm.load("a.json")) + "\n"
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("shop", ["", "--shop"])
def test_the_templates_are_one_model_in_each_format(run, shop):
    for suffix in ("xlsx", "csv", "toml"):
        run(f"template new.{suffix} {shop}")
    first, *others = (jaxrbm.load(f"new.{suffix}") for suffix in ("xlsx", "csv", "toml"))
    assert first.time_unit == "minute" and 0.5 < first.utilization.max() < 1
    for other in others:
        np.testing.assert_allclose([other.utilization, other.service_time], [first.utilization, first.service_time])


def test_service_levels_a_drawing_and_a_workbook(run, tmp_path):
    run("analyze line.csv --rtol 0.03 --within 2 --percentile 90 --output a.xlsx --diagram a.png")
    head, *rows = openpyxl.load_workbook(tmp_path / "a.xlsx")["Stations"].values
    second = dict(zip(head, rows[1]))
    assert head[2] == "predicted_waiting_time" and (tmp_path / "a.png").stat().st_size
    assert second["served_within"] == pytest.approx(1 - 0.8 * np.exp(-0.5), abs=0.02)
    assert second["wait_percentile"] == pytest.approx(4 * np.log(8), rel=0.08)


def test_sensitivity(run):
    top = run("sensitivity line.csv --rtol 0.1 --json")["effects"][0]
    assert (top["station"], top["parameter"]) == ("b", "mean_service_time") and top["change"] == pytest.approx(
        0.2, rel=0.15
    )


def test_optimize_evens_out_two_like_stations(run):
    run("optimize line.csv --budget 100% --steps 20 --rtol 0.03 --save best.toml")
    np.testing.assert_allclose(jaxrbm.load("best.toml").capacity, 1.625, rtol=0.04)


def test_estimate_at_times(run):
    """With no drift to speak of, the state at a time t is |B(t)|."""
    line = "estimate --family one-dimensional --drift=-1e-4 --rtol 0.03 --at"
    means = run(f"{line} 1 4 --json")
    np.testing.assert_allclose(np.ravel(means["value"]), np.sqrt(np.array([2, 8]) / np.pi), rtol=0.04)
    assert not any("Exact" in note for note in means["notes"])
    header, *rows = (row.split(",") for row in run(f"{line} 1 4 --tail 1 2 --csv").split())
    assert header[:3] == ["time", "threshold", "value"]
    expected = [[1, 1, 0.3173], [1, 2, 0.0455], [4, 1, 0.6171], [4, 2, 0.3173]]
    np.testing.assert_allclose(np.array(rows, float)[:, :3], expected, rtol=0.04)
    assert "steady state" in run(f"{line} 1 --quantile 0.5", 2)


def test_sweep_in_shards_and_merge(run, tmp_path):
    (tmp_path / "s.toml").write_text(
        'model = "line.csv"\nrtol = 0.03\n[grid]\nb.mean_service_time = [0.5, 2]\na.routes.b = [1, 0.25]\n'
    )
    assert "1 of 2 jobs FAILED" in run("sweep s.toml --shard 0/2 --output 0.json --csv", 3)
    assert "FAILED" not in run("sweep s.toml --shard 1/2 --output 1.json --plot 1.png")
    run("merge 0.json 1.json --plot all.svg --plot-where a.routes.b=1 --plot-column stderr")
    assert (tmp_path / "1.png").stat().st_size and "failed" in (tmp_path / "all.svg").read_text()
    assert "--plot-x" in run("merge 0.json 1.json --plot all.svg --plot-x nothing", 2)
    assert "1 of 4 jobs FAILED" in run("merge 0.json 1.json").splitlines()[-1]
    assert "2 of the 4 jobs are missing" in run("merge 0.json", 2)
    rows = run("merge 0.json 1.json --json")["records"]
    np.testing.assert_allclose([float(row["value"]) for row in rows], [2, 1 + 1 / 7, np.nan, 2], rtol=0.05)
    assert "overloaded" in rows[2]["reason"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("analyze missing.toml", "missing.toml: cannot read"),
        ("analyze tandem.toml", "tandem.toml: this needs a queueing network"),
        ("analyze line.csv --output line.csv", "overwrite"),
        ("analyze line.csv --plot no/folder.png", "folder"),
        ("estimate", "--family"),
        ("estimate --family symetric", "Did you mean 'symmetric'"),
        ("estimate --family symmetric", "needs dim"),
        ("estimate tandem.toml --epsilon 0.1", "only to --method paper"),
        ("estimate tandem.toml --method paper --gamma 0.3", "integer"),
        ("optimize line.csv --budget 1.5", "too small"),
        ("sweep tandem.toml", "unknown key 'drift'"),
        ("template line.csv", "exists already"),
        ("analyze line.csv --within 5min", "unit"),
        ("estimate tandem.toml --coordinator 127.0.0.1 --processes 2 --process-id 0", "HOST:PORT"),
    ],
)
def test_bad_input_is_one_line_and_status_2(run, line, message):
    error = run(line, 2)
    assert message in error and error.count("\n") == 1


def test_info_says_when_a_gpu_goes_unused(run, monkeypatch):
    monkeypatch.setattr(machine, "present_gpus", lambda: ["GPU 0: T4"])
    monkeypatch.setattr(machine.jax, "default_backend", lambda: "cpu")
    assert "JAX is not using it" in run("info")


def test_benchmark(run):
    kernels = run("benchmark --dim 10 --seconds 0.05 --json")["kernels"]
    assert kernels[0]["kernel"] == "normals alone" and all(row["station_steps_per_second"] > 0 for row in kernels)


def test_the_command_keeps_a_private_cache(tmp_path):
    folder = tmp_path / "cache"
    facts = json.loads(
        finish(start("-m", "jaxrbm", "info", "--json", JAXRBM_CACHE=str(folder), JAX_COMPILATION_CACHE_DIR=""))
    )
    assert facts["cache"] == str(folder) and folder.stat().st_mode & 0o777 == 0o700


def test_a_coordinator_alone_leaves_the_rest_to_the_scheduler(monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *given, **named: calls.append((given, named)))
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", "0.0.0.0:1234")
    cluster._initialize(argparse.Namespace(coordinator="node1:1234", processes=None, process_id=None))
    assert calls == [(("node1:1234",), {"coordinator_bind_address": "0.0.0.0:1234"})]


def test_open_mpi_5_without_mpi4py_is_told_the_way_out(run, monkeypatch):
    def initialize(*_, **__):
        raise RuntimeError("Open MPI 5 or newer requires mpi4py for distributed initialization.")

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    assert "--coordinator with the first host's address" in run("estimate tandem.toml --distributed", 2)
