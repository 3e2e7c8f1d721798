"""A sweep of 100,000 small models: its first launch, its shards, its memory, its intervals and its checkpoints.

The whole sweep runs in a process of its own, which is killed halfway. A second process resumes it.
"""

import json
import math
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import jaxrbm
from experiments.support.common import ROOT, Experiment, peak_megabytes, timed
from jaxrbm import families, storage
from jaxrbm.execution.runner import Runner
from jaxrbm.execution.saving import Saver
from jaxrbm.sweeps.seals import Sealer
from jaxrbm.sweeps.shard import Shard

DIM = 2
RTOL = 0.05
SHARD = 50  # points


def build(beta, rho):
    return families.symmetric(DIM, beta, rho)


def grid_of(points):
    """A grid of this many points, which is as near a square as it can be."""
    rows = max(n for n in range(1, math.isqrt(points) + 1) if points % n == 0)
    return {"beta": np.linspace(0.5, 0.9, points // rows), "rho": np.linspace(0.0, 0.3, rows)}


def sweep(grid, **options):
    return jaxrbm.sweep(build, grid, rtol=RTOL, progress=False, **options)


def seconds_to_first_launch(points):
    launched = []

    def stop(*_):
        launched.append(time.perf_counter())
        raise KeyboardInterrupt

    with mock.patch.object(Runner, "run", stop), warnings.catch_warnings(action="ignore"):
        began = time.perf_counter()
        sweep(grid_of(points))
    return launched[0] - began


def shard_seconds(repeats):
    """The least time of the same points, as a grid of their own and as a shard of a grid of a million."""
    count = 10**6 // SHARD
    large = grid_of(10**6)
    shard = sweep(large, shard=(0, count))
    own = [{"beta": row["beta"], "rho": row["rho"]} for row in shard if row["output"] == 0]
    sweep(own)
    times = [(timed(sweep, own)[0], timed(sweep, large, shard=(0, count))[0]) for _ in range(repeats)]
    return np.min(times, axis=0).tolist()


def clocked(owner, name, seconds):
    """Add the time of each call of a method to `seconds[name]`."""
    method = getattr(owner, name)
    seconds[name] = 0.0

    def with_clock(*arguments):
        began = time.perf_counter()
        answer = method(*arguments)
        seconds[name] += time.perf_counter() - began
        return answer

    setattr(owner, name, with_clock)


def run_whole(points, checkpoint):
    """Run or resume the sweep in this process, and print its figures."""
    clocks = {}
    for owner, name in ((Saver, "save"), (Sealer, "of_started"), (Shard, "resume")):
        clocked(owner, name, clocks)
    began = time.perf_counter()
    table = sweep(grid_of(points), checkpoint=checkpoint)
    seconds = time.perf_counter() - began
    pairs = zip(table["beta"].tolist(), table["rho"].tolist())
    exact = np.array([families.symmetric_mean(DIM, beta, rho) for beta, rho in pairs])
    # A point that was finished before the kill, and one after it, each as a shard of its own.
    alone = [sweep(grid_of(points), shard=(job, points))["value"] for job in (0, points - 1)]
    figures = {
        "jobs missing at the end": table.missing,
        "share converged": table["converged"].mean(),
        "share of intervals that hold": np.mean((table["low"] <= exact) & (exact <= table["high"])),
        "first and last points equal to those run alone": np.array_equal(
            alone, table["value"].reshape(-1, DIM)[[0, -1]]
        ),
        "seconds of the resumed run": seconds,
        "seconds of those to read and recheck the checkpoint": clocks["resume"],
        "share of those in saving and sealing": (clocks["save"] + clocks["of_started"]) / seconds,
        "peak megabytes": peak_megabytes(),
        "megabytes of the checkpoint": checkpoint.stat().st_size / 2**20,
    }
    print(json.dumps({name: float(value) for name, value in figures.items()}))


def jobs_saved(checkpoint):
    return (
        len(storage.unpack(checkpoint.read_bytes())["state"]["finished"]["jobs"]["job"]) if checkpoint.exists() else 0
    )


def killed_and_resumed(points, checkpoint):
    command = [sys.executable, "-m", "experiments.large_sweep", "--points", str(points), "--run-in", checkpoint]
    began = time.perf_counter()
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and jobs_saved(checkpoint) < points / 2:
            time.sleep(min(2.0, points / 5000))
        process.kill()
    figures = {
        "was killed": process.returncode == -9,
        "seconds until the kill": time.perf_counter() - began,
        "jobs saved at the kill": jobs_saved(checkpoint),
    }
    return figures | json.loads(subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)


def main():
    run = Experiment(
        "large_sweep",
        __doc__,
        points={"type": int, "help": "of the whole sweep (default 100,000)"},
        **{"run-in": {"type": Path, "help": "only run the whole sweep, with this checkpoint"}},
    )
    points = run.options.points or (200 if run.quick else 100_000)
    if run.options.run_in:
        run_whole(points, run.options.run_in)
        return
    own, in_large = shard_seconds(repeats=1 if run.quick else 5)
    seconds_to_first_launch(100_000)  # which compiles
    figures = {
        "seconds to the first launch of 100,000 models": seconds_to_first_launch(100_000),
        f"seconds of {SHARD} points alone": own,
        f"seconds of {SHARD} points in a grid of a million": in_large,
    }
    with tempfile.TemporaryDirectory() as scratch:
        figures |= killed_and_resumed(points, Path(scratch) / "work")
    run.save([{"figure": name, "value": float(value)} for name, value in figures.items()], points=points)


if __name__ == "__main__":
    main()
