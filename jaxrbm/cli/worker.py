"""One step of a benchmark in a process of its own, and how such a process is started.

A new process has compiled nothing, can be given another device or other compiler options, and can be ended at a
deadline even while it compiles.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import jax.monitoring

from jaxrbm.cli import exact_jobs, machine
from jaxrbm.report.table import json_text
from jaxrbm.shapes import Document, Stored

MACHINE = "machine"  # the step that describes the machine. Any other is the name of a job
ON_THE_CPU = {"JAX_PLATFORMS": "cpu", "JAXRBM_PLAN": "cpu"}


class Outcome(NamedTuple):
    """How a step's process ended.

    Attributes:
        found: all that it had reported by then.
        error: the end of what it printed if it failed, and else empty.
    """

    found: Stored
    timed_out: bool = False
    error: str = ""


def python(
    arguments: list[str], variables: Mapping[str, str], seconds: float | None = None
) -> subprocess.CompletedProcess[str]:
    """Run a Python that imports this very jaxrbm, installed or not. At the time limit, or on Ctrl-C, it is killed."""
    path = os.pathsep.join(filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]))
    return subprocess.run(
        [sys.executable, "-P", *arguments],
        env={**os.environ, "PYTHONPATH": path, **variables},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=seconds,
        check=False,
    )


def run_step(step: str, variables: Mapping[str, str], seconds: float, slack: float = 1.0) -> Outcome:
    """Run a step with these environment variables, and with no cache of compiled programs on disk."""
    variables = {**variables, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "found.json"
        json_text({}, file)
        try:
            process = python(["-m", "jaxrbm.cli.worker", step, str(slack), str(file)], variables, seconds)
        except subprocess.TimeoutExpired:
            return Outcome(json.loads(file.read_text()), timed_out=True)
        error = process.stderr[-4000:].strip() or f"it ended with status {process.returncode}"
        return Outcome(json.loads(file.read_text()), error=error if process.returncode else "")


def _findings(step: str, slack: float) -> Iterator[Document]:
    """What a step finds, part by part. A job runs twice with one seed, so the second run has nothing to compile."""
    if step == MACHINE:
        yield machine.facts() | {"cache": None} | machine.hardware()
        return
    compilations: list[float] = []

    def note(event: str, duration_secs: float, **_: str | int) -> None:
        if event.endswith("backend_compile_duration"):
            compilations.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(note)
    jax.devices()  # Starting the device is no part of a job's time.
    answer, first = _timed(step, slack)
    programs = len(compilations)
    yield exact_jobs.judged(answer) | {"first_seconds": first, "programs": programs, "xla_seconds": sum(compilations)}
    _, again = _timed(step, slack)
    yield {"seconds": again, "compiling_seconds": max(first - again, 0), "programs_again": len(compilations) - programs}


def _timed(job: str, slack: float) -> tuple[exact_jobs.Answer, float]:
    began = time.perf_counter()
    answer = exact_jobs.JOBS[job](slack)
    return answer, time.perf_counter() - began


def _report(step: str, slack: str, file: str) -> None:
    found: Document = {}
    for part in _findings(step, float(slack)):
        found |= part
        json_text(found, file)


if __name__ == "__main__":
    _report(*sys.argv[1:])
