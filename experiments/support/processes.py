"""Runs a job of `timed_jobs`, or another script, in a process of its own, with no persistent cache."""

import compileall
import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from experiments.support.common import ROOT, SUPPORT


@contextlib.contextmanager
def _environment(library):
    """The variables under which a process finds `jaxrbm` in the checkout `library`, and the jobs in this one."""
    package = Path(library).resolve() / "jaxrbm"
    compileall.compile_dir(package, quiet=1)  # as an installed package is
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "jaxrbm").symlink_to(package)
        yield environment | {"JAXRBM_CACHE": "", "PYTHONPATH": os.pathsep.join(map(str, (folder, ROOT)))}


def _command(script, *arguments):
    return [sys.executable, "-P", SUPPORT / script, *map(str, arguments)]


def measured(*arguments, library=ROOT, script="timed_jobs.py"):
    """The JSON that the job prints last, with `jaxrbm` from the checkout `library`."""
    with _environment(library) as environment:
        printed = subprocess.check_output(_command(script, *arguments), env=environment, text=True)
    return json.loads(printed.splitlines()[-1])


@contextlib.contextmanager
def timer(library):
    """A function that gives the seconds of a job of `warm_jobs`, in a process that keeps what it has compiled."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        _environment(library) as environment,
        subprocess.Popen(_command("warm_jobs.py"), env=environment, **pipes) as process,
    ):

        def seconds_of(name):
            print(name, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds_of
