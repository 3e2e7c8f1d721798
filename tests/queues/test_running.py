"""The simulation's limits of time and memory, and its cache."""

import os
import subprocess
import sys

import numpy as np
import pytest

import jaxrbm
from jaxrbm import Cause, Network, analyze, disk_cache
from jaxrbm.execution.driver import Driver
from jaxrbm.queues.simulation import machine_code, replications
from jaxrbm.queues.simulation.replications import Run, simulated

POOL = Network(3.0, 1.0, servers=4, buffer=1)  # which has no Brownian model
ENDLESS = 1e13
SIGNATURE = machine_code._signature(has_priorities=False)


def test_a_time_limit_ends_an_endless_budget_with_the_figures_so_far():
    simulated(POOL, 100_000, 0.0, 0)  # compiles
    found = analyze(POOL, simulate=ENDLESS, max_seconds=2)
    assert found.cause == Cause.TIME_LIMIT and 0 < found.events < 1e10
    weights = np.cumprod([1, 3, 3 / 2, 1, 3 / 4, 3 / 4])
    assert found.predicted.loss.value == pytest.approx(3 * weights[-1] / weights.sum(), rel=0.02)


@pytest.mark.filterwarnings("ignore::jaxrbm.AccuracyWarning")
def test_ctrl_c_gives_a_result_that_says_so_and_can_be_stored(monkeypatch, tmp_path):
    def press_ctrl_c(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Run, "_wait", press_ctrl_c)
    found = analyze(POOL, simulate=ENDLESS)
    found.to_json(tmp_path / "found.json")
    assert jaxrbm.load(tmp_path / "found.json").cause == Cause.INTERRUPTED and "NOT CONVERGED" in repr(found)


def test_jobs_that_fill_the_memory_end_the_run_with_its_earlier_parts(monkeypatch):
    monkeypatch.setattr(replications, "MOST_BYTES", 2**25)
    net = Network([1, 0], [0.5, 1e9], [[0, 1], [0, 0]], arrival_scv=0, servers=[1, np.inf])
    with Run(net, int(ENDLESS), 0.0, 0, replications.Watch(), Driver(progress=False)) as run:
        outcome = run.finish()
    assert '"2" had filled its memory' in outcome.gaps[-1].why
    assert outcome.simulation.waiting_time().value[0] == pytest.approx(0.1275, rel=0.05)


def test_a_damaged_entry_of_the_cache_is_replaced_and_a_sound_one_is_used(tmp_path):
    entry = tmp_path / "entry"
    assert not machine_code._through_cache(entry, SIGNATURE).stats.cache_hits
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 1
    entry.write_bytes(content)
    assert not machine_code._through_cache(entry, SIGNATURE).stats.cache_hits
    assert machine_code._through_cache(entry, SIGNATURE).stats.cache_hits


def test_a_cache_that_cannot_be_written_costs_nothing(tmp_path):
    assert machine_code._through_cache(tmp_path / "no such folder" / "entry", SIGNATURE).signatures


def test_an_empty_variable_turns_the_cache_off(monkeypatch):
    monkeypatch.setattr(disk_cache, "_turned_on", None)
    monkeypatch.setenv("JAXRBM_CACHE", "")
    assert disk_cache.folder_in_use() is None


def test_numba_is_imported_only_to_simulate_and_keeps_its_code_in_the_cache_folder(tmp_path):
    program = (
        "import sys, jaxrbm; print('numba' in sys.modules); jaxrbm.analyze(jaxrbm.Network(1, 1, servers=3, buffer=0))"
    )
    environment = os.environ | {"JAXRBM_CACHE": str(tmp_path / "cache")}
    assert subprocess.check_output([sys.executable, "-c", program], env=environment) == b"False\n"
    assert len(list((tmp_path / "cache").glob("events-*"))) == 1
