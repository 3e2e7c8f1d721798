"""The commands that describe the machine, and the command's compilation cache."""

import argparse
import glob
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

from jaxrbm import families
from jaxrbm.errors import real
from jaxrbm.estimators.problem import Problem
from jaxrbm.execution import throughput
from jaxrbm.execution.environment import environment
from jaxrbm.execution.runner import cores
from jaxrbm.paths.phases import Kernel
from jaxrbm.report.table import Table, json_text


def use_cache() -> None:
    """Keep compiled kernels in a folder of the user's own, unless JAX has one. JAXRBM_CACHE="" turns it off."""
    folder = os.environ.get("JAXRBM_CACHE", platformdirs.user_cache_dir("jaxrbm"))
    if not folder or jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
        status = Path(folder).stat()
    except OSError:  # a read-only home costs only the time to compile
        return
    # Cached kernels are machine code, so nobody else may be able to write them.
    private = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    if private and os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def present_gpus() -> list[str]:
    """NVIDIA GPUs that the system has, whether or not JAX can use them."""
    if shutil.which("nvidia-smi"):
        try:
            listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=10, check=False)
            return [line.split(" (UUID")[0] for line in listing.stdout.splitlines() if line.startswith("GPU")]
        except (OSError, subprocess.TimeoutExpired):
            pass
    return glob.glob("/dev/nvidia[0-9]*")


def _facts() -> dict[str, Any]:
    facts: dict[str, Any] = environment() | {"backend": jax.default_backend(), "cores": cores()}
    facts["cache"] = jax.config.values["jax_compilation_cache_dir"]
    gpus = present_gpus() if facts["backend"] == "cpu" else []
    if gpus:
        facts["warning"] = (
            f"a GPU is present ({gpus[0]}) but JAX is not using it. Install the cuda12 or cuda13 extra, "
            "and check JAX_PLATFORMS and CUDA_VISIBLE_DEVICES."
        )
    return facts


def _lines(facts: dict[str, Any]) -> str:
    return "".join(f"{name}: {value}\n" for name, value in facts.items())


def info(options: argparse.Namespace) -> str:
    return json_text(_facts()) if options.json else _lines(_facts())


def benchmark(options: argparse.Namespace) -> str:
    seconds, structured = real("--seconds", options.seconds, above=0), families.symmetric(options.dim)
    rates: dict[str, float] = {}
    for form, model in [("low rank", structured)] + [("dense", structured.dense())] * (options.dim <= 4000):
        problem = Problem(model, None, 0)
        source = problem.source(np.zeros(model.dim), np.zeros(model.dim), problem.width)
        if not rates:
            rates["normals alone"] = throughput.normal_rate(source, seconds)
        for name, kernel in (
            ("paper's step", Kernel("grid", 20)),
            ("bridge step", Kernel("single")),
            ("coupled bridge", Kernel("coupled")),
        ):
            rates[f"{name}, {form}"] = throughput.kernel_rate(source, kernel, 0.01, 2, seconds)
    rows = [
        {
            "kernel": name,
            "station_steps_per_second": rate,
            "nanoseconds": 1e9 / rate,
            "share_of_normals": rate / rates["normals alone"],
        }
        for name, rate in rates.items()
    ]
    facts = _facts() | {"model": f"symmetric, d = {options.dim}, 2 LCP iterations, {structured.dtype}"}
    return json_text(facts | {"kernels": rows}) if options.json else f"{_lines(facts)}\n{Table(rows)}\n"
