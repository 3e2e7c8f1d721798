"""What the experiment scripts share: options, and where data and plots go."""

import argparse
import platform
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import matplotlib

from jaxrbm.execution.devices import cores
from jaxrbm.execution.environment import environment
from jaxrbm.report.table import Table, json_text

matplotlib.use("Agg")
SUPPORT = Path(__file__).parent
EXPERIMENTS = SUPPORT.parent
ROOT = EXPERIMENTS.parent


class Experiment:
    """A full run writes data to experiments/results and plots to docs/images; a quick one to experiments/output."""

    def __init__(self, name, description, **extra):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="a small size that takes seconds")
        parser.add_argument("--out", type=Path, help="the folder for the data and the plot")
        for option, settings in extra.items():
            parser.add_argument(f"--{option}", **settings)
        self.options = parser.parse_args()
        self.name, self.quick = name, self.options.quick
        self.folder = self.options.out or EXPERIMENTS / ("output" if self.quick else "results")
        self.folder.mkdir(parents=True, exist_ok=True)
        self.images = self.folder if self.options.out or self.quick else ROOT / "docs" / "images"

    @property
    def checkpoint(self):
        """For `jaxrbm.sweep`: a full run that is stopped resumes from here. Delete it to start again."""
        return None if self.quick else (self.options.out or EXPERIMENTS / "output") / f"{self.name}.checkpoint"

    def save(self, rows, figure=None, **summary):
        print(Table(rows).text(None))
        for name, value in summary.items():
            print(f"{name}: {value}")
        machine = environment() | {"cores": cores(), "machine": platform.machine()}
        json_text({"machine": machine, "summary": summary, "rows": rows}, self.folder / f"{self.name}.json")
        if figure is not None:
            figure.savefig(self.images / f"{self.name}.png", dpi=110)


def panels(count=1):
    import matplotlib.pyplot as plt

    return plt.subplots(1, count, figsize=(5.2 * count, 3.8), layout="constrained")


def timed(function, *arguments, **options):
    """The seconds that a call takes, and its result."""
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return time.perf_counter() - began, result


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def compile_c(name, folder):
    """Build one of the C programs in this folder."""
    program = Path(folder) / name
    flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp"]
    subprocess.run(["gcc", *flags, SUPPORT / f"{name}.c", "-o", program, "-lm"], check=True)
    return program
