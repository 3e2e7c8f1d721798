"""Runs a job of `timed_jobs` in a process of its own, with no cache."""

import json
import os
import subprocess
import sys

from experiments.common import HERE


def measured(*arguments, library=HERE.parent):
    """The JSON that the job prints last, with `jaxrbm` taken from the checkout `library`."""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= {"JAXRBM_CACHE": "", "PYTHONPATH": os.pathsep.join(map(str, (library, HERE.parent)))}
    command = [sys.executable, "-P", HERE / "timed_jobs.py", *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=environment, text=True).splitlines()[-1])
