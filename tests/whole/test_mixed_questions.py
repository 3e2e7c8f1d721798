"""The first few mixed questions against the grid. `experiments/mixed_coverage.py` runs hundreds, for their coverage."""

import json

import pytest

from tests.helpers import finish, start
from tests.mixed_questions import FAMILIES, misses

pytestmark = pytest.mark.whole


@pytest.mark.parametrize(
    ("family", "seed"), [("orthant", seed) for seed in range(3)] + [("general", seed) for seed in range(4)]
)
def test_a_mixed_question_converges_near_the_grids_answer(family, seed):
    question = FAMILIES[family](seed)
    answer = question.answer(max_seconds=120)
    assert answer.result.converged, answer.result.reason
    wanted_error = question.wanted_error(answer)
    truth = question.truth(wanted_error)
    assert (truth.error <= wanted_error).all()
    # One interval in twenty may miss, but none by 3 half-widths.
    assert misses(answer, truth).max() < 3, (answer.low, answer.high, truth.value)


def test_the_experiment_saves_its_summary_and_keeps_its_truths(tmp_path):
    folders = ["--out", tmp_path, "--cache", tmp_path / "cache"]
    finish(start("-m", "experiments.mixed_coverage", "--quick", "--family", "orthant", *folders))
    assert json.loads((tmp_path / "mixed_coverage.json").read_text())["summary"]["orthant"]["converged"] == 1
    assert len(list((tmp_path / "cache").glob("truth-*.npz"))) == 1
