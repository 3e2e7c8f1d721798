"""Runs a job of `timed_jobs`, or another script, in a process of its own, with no persistent cache."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from experiments.support.common import ROOT, SUPPORT


def measured(*arguments, library=ROOT, script="timed_jobs.py"):
    """The JSON that the job prints last, with `jaxrbm` from the checkout `library` and the jobs from this one."""
    package = Path(library).resolve() / "jaxrbm"
    compileall.compile_dir(package, quiet=1)  # as an installed package is
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "jaxrbm").symlink_to(package)
        environment |= {"JAXRBM_CACHE": "", "PYTHONPATH": os.pathsep.join(map(str, (folder, ROOT)))}
        command = [sys.executable, "-P", SUPPORT / script, *map(str, arguments)]
        return json.loads(subprocess.check_output(command, env=environment, text=True).splitlines()[-1])
