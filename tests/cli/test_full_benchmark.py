import json

import numpy as np
import pytest

from jaxrbm.cli import exact_jobs, full_benchmark, worker
from jaxrbm.cli.main import main

RIGHT = {"fault": "", "outputs": 2, "held": 2, "first_seconds": 3.0, "seconds": 1.0, "compiling_seconds": 2.0}
CARD = {"device": "Tesla T4", "backend": "gpu", "plan": "gpu"}


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Runs the command on a made-up card, whose steps end as `outcome` says. Gives the status and the file."""
    monkeypatch.chdir(tmp_path)

    def command(outcome, *options):
        def run_step(step, variables, seconds, slack=1):
            assert 0 < seconds <= 450
            found = CARD if step == worker.MACHINE else RIGHT
            return outcome(step, variables) or worker.Outcome(found)

        monkeypatch.setattr(worker, "run_step", run_step)
        status = main(["benchmark", "--full", *options])
        return status, json.loads((tmp_path / "jaxrbm-benchmark.json").read_text())

    return command


def test_a_refused_option_is_a_row_and_no_failure(run, capsys):
    def outcome(step, variables):
        if "autotune_level" in variables.get("XLA_FLAGS", ""):
            return worker.Outcome({}, error="Unknown flag in XLA_FLAGS: --xla_gpu_autotune_level=0\nstack")
        return None

    status, record = run(outcome, "--json")
    assert (status, record["format"], record["version"], record["machine"]) == (0, "jaxrbm.benchmark", 1, CARD)
    assert [row["status"] for row in record["rows"]] == ["right"] * 6 + ["refused"] + ["right"] * 8
    assert [row["on"] for row in record["rows"]].count("cpu") == 6 and json.loads(capsys.readouterr().out) == record


@pytest.mark.parametrize(
    ("ending", "row", "verdict", "status"),
    [
        (worker.Outcome(RIGHT | {"fault": "far out"}), "wrong", "failed", 1),
        (worker.Outcome({}, error="MemoryError"), "error", "failed", 1),
        (worker.Outcome({}, timed_out=True), "skipped", "incomplete", 3),
    ],
)
def test_a_bad_step_is_recorded_and_the_others_run(run, ending, row, verdict, status):
    found, record = run(lambda step, _: ending if step == "sweep" else None)
    assert (found, record["verdict"], record["rows"][3]["status"], len(record["rows"])) == (status, verdict, row, 15)


def test_ctrl_c_leaves_the_rows_so_far(run):
    def outcome(step, _):
        if step == "gradient":
            raise KeyboardInterrupt

    status, record = run(outcome)
    assert (status, record["verdict"], len(record["rows"])) == (130, "interrupted", 2)


def test_what_does_not_fit_is_skipped(run):
    status, record = run(lambda *_: None, "--max-seconds", "1")
    assert status == 3 and {row["reason"] for row in record["rows"]} == {"no time was left"}


def test_a_real_step_is_checked_and_counts_its_compiling_apart():
    row = full_benchmark._row(full_benchmark.Step("box", on="cpu"), 400, slack=5)
    assert row["status"] == "right" and row["programs"] > 0 == row["programs_again"] and row["seconds"] > 0


def test_a_step_is_ended_at_its_deadline():
    assert worker.run_step("means", {}, 0.05) == worker.Outcome({}, timed_out=True)


def test_an_option_that_xla_does_not_know_is_refused():
    assert full_benchmark._row(full_benchmark.Step("means", option="xla_gpu_nothing=1"), 100)["status"] == "refused"


def test_the_judge_allows_chance_and_nothing_more():
    def fault(errors, half_width=1.96, reason=""):
        value = np.array(errors, float)
        answer = exact_jobs.Answer(value, value - half_width, value + half_width, np.zeros(len(value)), reason)
        return exact_jobs.judged(answer)["fault"]

    noise = np.random.default_rng(0).standard_normal((200, 256))
    assert not any(map(fault, noise)) and all(map(fault, noise + 1.6))
    assert fault([0, 5]) and fault([np.nan]) and fault([1], 0) and fault([0], reason="time ran out")
    assert fault([0], np.inf)


@pytest.mark.parametrize("line", ["--full --dim 5", "--max-seconds 5", "--full -o a.csv", "--full --max-seconds 0"])
def test_bad_options_are_refused(line, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert main(["benchmark", *line.split()]) == 2 and not list(tmp_path.iterdir())
