"""Kills a sweep at random moments, runs it again each time, and compares the end with an unbroken run."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.support.common import Experiment
from jaxrbm import storage


def _work(checkpoint):
    """The Gaussians that a checkpoint accounts for."""
    if not checkpoint.exists():
        return 0
    state = storage.unpack(checkpoint.read_bytes())["state"]
    return int(state["finished"]["jobs"]["gaussians"].sum()) + sum(job["gaussians"] for *_, job in state["alive"])


def run_with_kills(folder, kills):
    """The unbroken result, the resumed one, and the share of the work that was saved at each kill."""
    (folder / "sweep.toml").write_text(
        f'family = "symmetric"\nrtol = 0.01\noutput = 0\nreplications = {kills + 2}\n[fixed]\ndim = 4\n'
        "[grid]\nbeta = [0.8, 0.6, 0.5, 0.7]\nrho = [0.0, 0.1]\n"
    )
    command = [sys.executable, "-m", "jaxrbm", "sweep", folder / "sweep.toml", "--json"]
    unbroken = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    total, checkpoint = sum(row["gaussians"] for row in unbroken["records"]), folder / "work"
    command += ["--checkpoint", checkpoint]
    generator, progress = np.random.default_rng(0), []
    for share in np.sort(generator.uniform(0, 0.7, kills)):
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            written = checkpoint.stat().st_mtime_ns if checkpoint.exists() else 0
            while process.poll() is None and (
                _work(checkpoint) < share * total or not checkpoint.exists() or checkpoint.stat().st_mtime_ns == written
            ):
                time.sleep(0.05)
            time.sleep(generator.uniform(0, 0.5))
            process.kill()
        if process.returncode == -9:
            progress.append(_work(checkpoint) / total)
    return unbroken, json.loads(subprocess.run(command, capture_output=True, check=True).stdout), progress


if __name__ == "__main__":
    run = Experiment("kills", __doc__)
    with tempfile.TemporaryDirectory() as scratch:
        unbroken, resumed, progress = run_with_kills(Path(scratch), 2 if run.quick else 20)
    run.save(
        [{"kill": n, "share_saved": share} for n, share in enumerate(progress, 1)],
        identical=resumed == unbroken,
    )
    sys.exit(resumed != unbroken)
