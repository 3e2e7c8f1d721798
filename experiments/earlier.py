"""Runs a script on this checkout and on an earlier commit, each in a process of its own with no cache."""

import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

from experiments.common import HERE

FIRST_RELEASE = "2028137"


def checkout(commit, folder):
    """Unpack the library as it was at `commit`, with what it needed and no longer does."""
    archive = Path(folder) / "commit.tar"
    subprocess.run(["git", "archive", "-o", archive, commit, "jaxrbm"], cwd=HERE.parent, check=True)
    with tarfile.open(archive) as packed:
        packed.extractall(folder, filter="data")
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--target", folder, "filelock"], check=True)
    return folder


def measured(library, module, *arguments):
    """The JSON that a module of the experiments prints last, with `jaxrbm` taken from the folder `library`."""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment["JAXRBM_CACHE"] = ""
    environment["PYTHONPATH"] = os.pathsep.join(map(str, (library, HERE.parent)))
    command = [sys.executable, "-P", "-m", f"experiments.{module}", *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=environment, text=True).splitlines()[-1])
