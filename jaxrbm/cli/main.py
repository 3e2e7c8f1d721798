"""Runs a command: sets JAX up, prints and stores the result, and turns errors into messages."""

import argparse
import contextlib
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from jaxrbm import disk_cache
from jaxrbm.cli import arguments, benchmark, cluster, commands, full_benchmark, machine
from jaxrbm.errors import InputError, InputWarning
from jaxrbm.execution import termination
from jaxrbm.files.check import check
from jaxrbm.files.models import save
from jaxrbm.files.templates import write_template
from jaxrbm.report.table import printable
from jaxrbm.shapes import PyTree
from jaxrbm.sweeps.result import SweepResult

_WRITTEN = {
    "output": (".json", ".csv", ".xlsx"),
    "plot": (".png", ".pdf", ".svg", ".jpg"),
    "diagram": (".png", ".pdf", ".svg", ".jpg"),
    "save": (".toml", ".json", ".csv", ".xlsx", ".npz"),
}
_TERMINAL_ROWS = 200
_POINTS_FAILED = 3  # the exit status of a sweep that ran to its end, and has rows without a number


def _say(kind: str, message: object) -> None:
    print(f"jaxrbm: {kind}: {printable(str(message))}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    _say("note" if isinstance(message, InputWarning) else "warning", disk_cache.about_the_cache(str(message)))


def _check_destinations(options: argparse.Namespace) -> None:
    """Refuse, before any work, a file that could not be written or that is also read."""
    if getattr(options, "csv", False) and options.json:
        raise InputError("choose one of --json and --csv")
    read = [
        getattr(options, "file", None),
        getattr(options, "checkpoint", None),
        *getattr(options, "parts", []),
    ]
    taken = {path.resolve() for path in read if path}
    for name, suffixes in _WRITTEN.items():
        path: Path | None = getattr(options, name, None)
        if path is None:
            continue
        if path.suffix.lower() not in suffixes:
            raise InputError(f"--{name} {path}: the name must end in {', '.join(suffixes)}")
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise InputError(f"--{name} {path}: this is not a file in a folder that exists and can be written to")
        if path.resolve() in taken:
            raise InputError(f"--{name} {path} would overwrite a file that this command uses")
        taken.add(path.resolve())


def _plot_choices(options: argparse.Namespace) -> dict[str, object]:
    """The keywords of a sweep's plot. Other commands have none."""
    given = {name: getattr(options, f"plot_{name}", None) for name in ("column", "x", "y", "where")}
    choices: dict[str, object] = {name: value for name, value in given.items() if value is not None}
    if choices and not options.plot:
        raise InputError(f"--plot-{next(iter(choices))} needs --plot FILE")
    if conditions := given["where"]:
        for condition in conditions:
            if "=" not in condition:
                raise InputError(f"--plot-where must be NAME=VALUE, as in output=0, not {condition!r}")
        choices["where"] = dict(condition.split("=", 1) for condition in conditions)
    return choices


def _figure(result: PyTree, method: str, options: argparse.Namespace) -> PyTree:
    import matplotlib

    matplotlib.use("Agg")
    try:
        return np.ravel(getattr(result, method)(**_plot_choices(options)))[0].figure
    except InputError as error:
        if not isinstance(result, SweepResult):
            raise
        raise InputError(
            f"--plot: {error} (The options are --plot-x, --plot-y, --plot-column and --plot-where NAME=VALUE. "
            "jaxrbm merge plots a sweep's JSON file without running it again.)"
        ) from None


def _deliver(result: PyTree, options: argparse.Namespace) -> None:
    """Files first, in case the reader of the output goes away; the output even if a file fails."""
    try:
        if options.output:
            writers = {".csv": result.to_csv, ".json": result.to_json, ".xlsx": result.to_excel}
            writers[options.output.suffix.lower()](options.output)
        if getattr(options, "save", None):
            save(result.model, options.save)
        for option, method in (("plot", "plot"), ("diagram", "plot_network")):
            if getattr(options, option, None):
                _figure(result, method, options).savefig(getattr(options, option), dpi=130)
    finally:
        text = (
            result.to_json() if options.json else result.to_csv() if options.csv else result.text(_TERMINAL_ROWS) + "\n"
        )
        print(text, end="", flush=True)
    if (options.csv or options.json) and isinstance(result, SweepResult) and result.shortfall():
        _say("warning", result.shortfall())
    if options.csv and not getattr(result, "converged", True):
        _say("warning", f"not converged: {getattr(result, 'reason', '')}")


def _run(options: argparse.Namespace) -> int:
    _check_destinations(options)
    _plot_choices(options)  # refuses a slip before any work
    if options.command == "benchmark":
        benchmark.check_options(options)
        if options.full:
            return full_benchmark.full_benchmark(options)
    if options.command == "template":
        write_template(options.new, options.shop)
        name = printable(str(options.new))
        print(f"Wrote {name}. Change it to your own model, and run: jaxrbm analyze {name}")
        return 0
    if options.command == "check":
        found = check(options.file, options.encoding, options.sheet, options.ignore)
        print(found.to_json() if options.json else found.text(None) + "\n", end="")
        return 0
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # `info` shows whether there is a cache
        disk_cache.use_cache()
    if getattr(options, "float64", False):
        jax.config.update("jax_enable_x64", True)
    if options.command in ("info", "benchmark"):
        print((machine.info if options.command == "info" else benchmark.benchmark)(options), end="")
        return 0
    with cluster.joined(options):
        result = getattr(commands, options.command)(options)
    if jax.process_index() == 0:
        _deliver(result, options)
    return _POINTS_FAILED if options.command == "sweep" and result.failed else 0


def main(argv: Sequence[str] | None = None) -> int:
    options = arguments.parser().parse_args(argv)
    if os.getpid() == 1:
        termination.restore_default()
    with contextlib.suppress(AttributeError):  # a name that the terminal cannot show must not end the run
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return _run(options)
        except InputError as error:
            _say("error", error)
            return 2
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (OSError, MemoryError) as error:
            _say("error", error)
            return 1
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
