import ast
import graphlib

from tests.helpers import ROOT, finish, start

LAYERS = [
    "version",
    "shapes",
    "arithmetic",
    "errors",
    "limits",
    "compiling",
    "disk_cache",
    "identity",
    "storage",
    "report",
    "functions",
    "model",
    "reading",
    "families",
    "paths",
    "execution",
    "estimators.methods",
    "estimators.problems",
    "estimators.samples",
    "estimators.controller",
    "estimators.questions",
    "estimators",
    "gradients",
    "distributions",
    "queues.records",
    "queues.theory",
    "queues.simulation",
    "queues.building",
    "queues.models",
    "queues.questions",
    "sweeps",
    "legacy",
    "networks",
    "files",
    "__init__",
    "cli",
    "__main__",
]
FILES = {".".join(p.relative_to(ROOT / "jaxrbm").with_suffix("").parts): p for p in (ROOT / "jaxrbm").rglob("*.py")}


def imported_by(name):
    """The files that this one imports, in any form and at any depth."""
    targets = []
    for node in ast.walk(ast.parse(FILES[name].read_text())):
        if isinstance(node, ast.Import):
            targets += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            above = ["jaxrbm", *name.split(".")][: -node.level] if node.level else []
            targets += [".".join([*above, *filter(None, [node.module]), alias.name]) for alias in node.names]
    for parts in (target.split(".")[1:] for target in targets if target.split(".")[0] == "jaxrbm"):
        yield next((file for n in (len(parts), len(parts) - 1) if (file := ".".join(parts[:n])) in FILES), "__init__")


def layer(name):
    return next(n for n, prefix in enumerate(LAYERS) if f"{name}.".startswith(f"{prefix}."))


def test_imports_point_down_and_never_in_a_circle():
    graph = {name: set(imported_by(name)) - {"legacy"} for name in FILES}  # which is imported only when it is needed
    assert {"estimators.controller.levels", "estimators.controller.ladder"} <= graph["estimators.controller.decision"]
    for name, imported in graph.items():
        assert not [other for other in imported if layer(other) > layer(name)], f"{name} imports from above"
    graphlib.TopologicalSorter(graph).prepare()


def test_few_lines_have_no_type():
    lines = [line for path in FILES.values() for line in path.read_text().splitlines()]
    loose = [
        line for line in lines if any(name in line for name in ("PyTree", "Stored", "SomeQuestion", "Any,", "Any]"))
    ]
    assert len(loose) <= 0.015 * len(lines)


def test_arrays_have_the_axes_that_their_types_state():
    functions, *faults = finish(start(ROOT / "tests" / "whole" / "axes.py")).splitlines()
    assert not faults and int(functions) > 50
