import json

import pytest

from tests.helpers import EXAMPLES, finish, start

pytestmark = pytest.mark.whole


def outputs_of(name, monkeypatch, tmp_path):
    import nbclient
    import nbformat

    monkeypatch.setenv("JAXRBM_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(EXAMPLES / f"{name}.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=400)
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize(
    "name", ["first_estimate", "bottleneck", "gradients", "speed_up_policy", "daily_rush", "other_domains"]
)
def test_notebooks_run_and_plot(name, monkeypatch, tmp_path):
    assert sum("image/png" in output.get("data", {}) for output in outputs_of(name, monkeypatch, tmp_path)) >= 2


def test_the_benchmarks_notebook_prints_its_steps_and_leaves_a_file(monkeypatch, tmp_path):
    printed = "".join(output.get("text", "") for output in outputs_of("benchmark", monkeypatch, tmp_path))
    assert "means on the device: skipped" in printed
    assert json.loads((tmp_path / "jaxrbm-benchmark.json").read_text())["verdict"] == "incomplete"


@pytest.mark.parametrize("name", ["paper_dimensions", "paper_mse", "paper_gamma", "paper_derivative"])
def test_the_papers_experiments_give_data_and_a_plot(name, tmp_path):
    finish(start("-m", f"experiments.{name}", "--quick", "--out", tmp_path))
    assert json.loads((tmp_path / f"{name}.json").read_text())["rows"] and (tmp_path / f"{name}.png").stat().st_size
