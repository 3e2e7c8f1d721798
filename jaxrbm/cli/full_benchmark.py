"""`benchmark --full`: checks a device against exact values, times it beside the CPU, and tries compiler options.

This process only starts the steps and keeps their record. It never touches the device, whose memory they need.
"""

import argparse
import datetime
import os
import signal
import sys
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, TextIO

from jaxrbm.cli import worker
from jaxrbm.cli.exact_jobs import JOBS
from jaxrbm.cli.machine import lines
from jaxrbm.errors import real
from jaxrbm.execution import termination
from jaxrbm.report.table import json_text, printable
from jaxrbm.shapes import Document, Stored

VERSION = 1
DEFAULT_FILE = Path("jaxrbm-benchmark.json")
DEFAULT_SECONDS = 450.0  # which leaves half a minute of the 8 for Python to start
_LEAST_SECONDS = 5.0  # in which a step could start and compile anything
_STAND_IN_SLACK = 10.0  # on the tolerances where a CPU runs the GPU strategy, which is far slower there than its own
_STATUS = {"passed": 0, "failed": 1, "incomplete": 3}

# Each option, with a job on which it should tell: products of dense matrices, many fusions, and many small launches.
OPTIONS = {
    "xla_gpu_autotune_level=0": "dense means",
    "xla_gpu_experimental_enable_fusion_autotuner=false": "gradient",
    "xla_gpu_enable_command_buffer=FUSION,CUBLAS,CUSTOM_CALL,CONDITIONAL,WHILE": "means",
}


class Step(NamedTuple):
    """A job, on the "device" or the "cpu", and with a compiler option or none."""

    job: str
    on: str = "device"
    option: str | None = None

    @property
    def is_check(self) -> bool:
        """Whether this is the job as a user would run it on the device."""
        return self.on == "device" and self.option is None

    def variables(self) -> Mapping[str, str]:
        if self.option:
            return {"XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} --{self.option}".strip()}
        return worker.ON_THE_CPU if self.on == "cpu" else {}


def _steps(machine: Stored) -> list[Step]:
    """The steps, with those that need the device first. A CPU under its own strategy is not timed beside itself."""
    steps = [Step(job) for job in JOBS]
    steps += [Step(job, option=option) for option, job in OPTIONS.items()]
    if (machine.get("backend"), machine.get("plan")) != ("cpu", "cpu"):
        steps += [Step(job, on="cpu") for job in JOBS]
    return steps


def _row(step: Step, seconds: float, slack: float = 1.0) -> Stored:
    """Run a step for at most so long. Its "status" is right, wrong, error, refused or skipped."""
    if seconds < _LEAST_SECONDS:
        return step._asdict() | {"status": "skipped", "reason": "no time was left"}
    found, timed_out, error = worker.run_step(step.job, step.variables(), seconds, slack)
    row = step._asdict() | dict(found)
    if fault := row.pop("fault", ""):
        return row | {"status": "wrong", "reason": fault}
    if error:
        name = step.option and step.option.partition("=")[0]
        refusals = [line for line in error.splitlines() if name and name in line and not found]
        if refusals:
            return row | {"status": "refused", "reason": refusals[0], "log": error}
        return row | {"status": "error", "reason": _last_line(error), "log": error}
    if not found:
        return row | {"status": "skipped", "reason": f"it did not end in the {seconds:.0f} s that it was given"}
    return row | {"status": "right", "reason": "no time was left for its second run" if timed_out else ""}


def _last_line(log: str) -> str:
    """The line of a failed process that says most. JAX may add advice after an exception."""
    everything = log.splitlines()
    return ([line for line in everything if "Error" in line.partition(":")[0]] or everything)[-1]


def _share(step: Step, left: float, steps_left: int) -> float:
    """The seconds that a step may take. One that hangs must leave time for the others."""
    share = left / min(steps_left, 3 if step.is_check else 2)
    return max(share, min(left, 4 * _LEAST_SECONDS))


def _verdict(rows: list[Stored]) -> str:
    """An option that cannot run is a finding, and no failure: the library sets none of them."""
    if any(row["status"] == "wrong" or (row["status"] == "error" and not row["option"]) for row in rows):
        return "failed"
    checks = [row for row in rows if Step(row["job"], row["on"], row["option"]).is_check]
    return "passed" if sum(row["status"] == "right" for row in checks) == len(JOBS) else "incomplete"


def _line(row: Stored, rows: list[Stored]) -> str:
    """What is printed of a row, after its name. A later run of a job is compared with the first."""
    parts = [row["status"] if row["status"] in ("right", "skipped", "refused") else row["status"].upper()]
    if "held" in row:
        parts.append(f"{row['held']} of {row['outputs']} intervals hold")
    if "seconds" in row:
        parts.append(f"{row['compiling_seconds']:.1f} s to compile, {row['seconds']:.3g} s to run")
        plain = next(other for other in rows if other["job"] == row["job"])
        if plain is not row and "seconds" in plain:
            compared = "without the option" if row["option"] else "on the device"
            parts[-1] += f" ({plain['compiling_seconds']:.1f} and {plain['seconds']:.3g} {compared})"
    elif "first_seconds" in row:
        parts.append(f"{row['first_seconds']:.1f} s with compiling")
    return printable("; ".join(filter(None, [*parts, row["reason"]])))


class _Record:
    """The JSON document. It is written after each step, so that a run which is cut short leaves what it found."""

    def __init__(self, file: Path, limit: float):
        self._file = file
        self._began = time.monotonic()
        self._deadline = self._began + limit
        self.rows: list[Stored] = []
        self.document: Document = {
            "format": "jaxrbm.benchmark",
            "version": VERSION,
            "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            "max_seconds": limit,
            "verdict": "interrupted",  # until the run ends
            "seconds": 0.0,
            "machine": {},
            "rows": self.rows,
        }

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def write(self, **fields: object) -> None:
        self.document.update(fields, seconds=time.monotonic() - self._began)
        json_text(self.document, self._file)


def _run(record: _Record, out: TextIO) -> str:
    """Run the steps that fit, and give the verdict."""
    machine, _, error = worker.run_step(worker.MACHINE, {}, record.seconds_left)
    if error:
        record.write(log=error)
        print(f"JAX found no device to start ({printable(_last_line(error))}).", file=out)
        print("Check JAX_PLATFORMS and XLA_FLAGS, and for a GPU that the cuda12 or cuda13 extra is there.", file=out)
        return "failed"
    is_stand_in = (machine.get("backend"), machine.get("plan")) == ("cpu", "gpu")
    slack = _STAND_IN_SLACK if is_stand_in else 1.0
    record.write(machine=machine, tolerance_factor=slack)
    print(lines({name: value for name, value in machine.items() if value}), file=out)
    if machine.get("backend") == "cpu":
        print("The device is the CPU, on which the compiler options for a GPU change nothing.\n", file=out)
    if is_stand_in:
        print(f"It stands in for a GPU, so the tolerances are {slack:g} times as wide.\n", file=out)
    steps = _steps(machine)
    for done, step in enumerate(steps):
        how = f"with {step.option}" if step.option else f"on the {step.on.replace('cpu', 'CPU')}"
        print(f"[{done + 1}/{len(steps)}] {step.job} {how}: ", end="", file=out, flush=True)
        record.rows.append(_row(step, _share(step, record.seconds_left, len(steps) - done), slack))
        record.write()
        print(_line(record.rows[-1], record.rows), file=out, flush=True)
    return _verdict(record.rows)


def full_benchmark(options: argparse.Namespace) -> int:
    """Run it, and give the exit status."""
    limit = DEFAULT_SECONDS if options.max_seconds is None else real("--max-seconds", options.max_seconds, above=0)
    file = options.output or DEFAULT_FILE
    out = sys.stderr if options.json else sys.stdout
    record = _Record(file, limit)
    record.write()
    print(f"This takes at most {limit:g} s, and writes {printable(str(file))}.", file=out, flush=True)

    # SIGTERM becomes an exception, so that the running step is killed too. Only the main thread may ask for that.
    is_main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, termination.end) if is_main else None
    try:
        verdict = _run(record, out)
    except KeyboardInterrupt:
        print(f"\n{printable(str(file))} holds the steps that ended.", file=out)
        raise
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)

    record.write(verdict=verdict)
    skipped = sum(row["status"] == "skipped" for row in record.rows)
    advice = f" Steps skipped: {skipped}. A larger --max-seconds gives them time." if skipped else ""
    print(f"\n{verdict.upper()}, in {record.document['seconds']:.0f} s.{advice}", file=out)
    if options.json:
        print(json_text(record.document), end="")
    return _STATUS[verdict]
