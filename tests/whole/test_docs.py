import decimal
import doctest
import importlib
import pkgutil
import re
import shlex

import pytest

import jaxrbm
from jaxrbm.cli.arguments import parser
from tests.helpers import ROOT, finish, start

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?(?:e[-+]\d+)?")
pytestmark = pytest.mark.whole


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def reads_as(quoted, printed):
    """The same words, and the same numbers to 2% or to the last digit quoted. Times and round-off may differ."""
    quoted, printed = (re.sub(r"in [\d.]+ s\b", "", line) for line in (quoted, printed))
    if NUMBER.sub("#", quoted).replace(" ", "") != NUMBER.sub("#", printed).replace(" ", ""):
        return False
    for ours, theirs in zip(NUMBER.findall(quoted), NUMBER.findall(printed)):
        last_digit = 10.0 ** decimal.Decimal(ours).as_tuple().exponent if "." in ours else 0
        if abs(float(ours) - float(theirs)) > 0.02 * abs(float(ours)) + 1.01 * last_digit + 1e-5:
            return False
    return True


def assert_printed(quoted, output):
    """The quoted lines are among those printed, in order."""
    printed = iter(output.splitlines())
    for line in quoted:
        assert line in ("", "...") or any(reads_as(line, own) for own in printed), f"{line!r} is not in:\n{output}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_print_what_is_quoted_and_links_lead_somewhere(page, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(ROOT)
    names = {}
    for code, quoted in re.findall(r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", page.read_text(), re.S | re.M):
        exec(code, names)
        assert_printed(
            quoted.splitlines() + re.findall(r"^print\(.*\)  # prints (.*)", code, re.M), capsys.readouterr().out
        )
    for command, quoted in re.findall(r"^```text\n\$ jaxrbm (.*?)\n(.*?)^```", page.read_text(), re.S | re.M):
        assert_printed(quoted.splitlines(), finish(start("-m", "jaxrbm", *shlex.split(command))))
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
