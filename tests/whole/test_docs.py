import doctest
import importlib
import pkgutil
import re
import shlex

import pytest

import jaxrbm
from jaxrbm.cli.arguments import parser
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.whole


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, monkeypatch, tmp_path):
    monkeypatch.chdir(ROOT)
    exec("\n".join(blocks(page, "python")), {})
    for language in ("toml", "csv"):
        for block in blocks(page, language):
            (tmp_path / f"model.{language}").write_text(block)
            assert jaxrbm.load(tmp_path / f"model.{language}").dim > 1
    for command in re.findall(r"(?:^|`|\$ )jaxrbm ([a-z]+ [^`\n]+)", page.read_text(), re.MULTILINE):
        options = parser().parse_args(shlex.split(command, comments=True))
        assert getattr(options, "file", None) is None or options.file.exists()
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / target).exists()


def test_docstring_examples():
    modules = [found.name for found in pkgutil.walk_packages(jaxrbm.__path__, "jaxrbm.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in modules]
    assert sum(result.attempted for result in results) > 10 and not any(result.failed for result in results)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: jaxrbm\.(\w+)$", (ROOT / "docs" / "reference.md").read_text(), re.MULTILINE)
    assert set(listed) == set(jaxrbm.__all__) - {"__version__"}
