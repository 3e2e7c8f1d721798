"""The commands that describe the machine."""

import argparse
import contextlib
import glob
import importlib.metadata
import os
import platform
import re
import shutil
import subprocess
from pathlib import Path

import jax

from jaxrbm.execution.devices import cores, local_devices
from jaxrbm.execution.environment import environment
from jaxrbm.report.table import json_text
from jaxrbm.shapes import Document


def present_gpus() -> list[str]:
    """NVIDIA GPUs that the system has, whether or not JAX can use them."""
    if shutil.which("nvidia-smi"):
        try:
            listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=10, check=False)
            return [line.split(" (UUID")[0] for line in listing.stdout.splitlines() if line.startswith("GPU")]
        except (OSError, subprocess.TimeoutExpired):
            pass
    return glob.glob("/dev/nvidia[0-9]*")


def facts() -> Document:
    """The versions, the devices and the cache."""
    found: Document = environment() | {"backend": jax.default_backend(), "cores": cores()}
    found["cache"] = jax.config.values["jax_compilation_cache_dir"]
    gpus = present_gpus() if found["backend"] == "cpu" else []
    if gpus:
        found["warning"] = (
            f"a GPU is present ({gpus[0]}) but JAX is not using it. Install the cuda12 or cuda13 extra, "
            "and check JAX_PLATFORMS and CUDA_VISIBLE_DEVICES."
        )
    return found


def hardware() -> Document:
    """What else a time depends on: the processor, the card's memory and driver, and the variables that are set."""
    found: Document = {"system": platform.platform(), "processor": platform.processor()}
    with contextlib.suppress(OSError):
        if name := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            found["processor"] = name[1]
    found["device_bytes"] = (local_devices()[0].memory_stats() or {}).get("bytes_limit")
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        query = ["nvidia-smi", "--query-gpu=name,memory.total,driver_version", "--format=csv,noheader"]
        found["cards"] = subprocess.run(query, capture_output=True, text=True, timeout=10).stdout.splitlines()
    for package in ("jaxlib", "numpy", "jax-cuda12-plugin", "jax-cuda13-plugin"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[package] = importlib.metadata.version(package)
    variables = ("XLA_FLAGS", "JAX_PLATFORMS", "JAX_ENABLE_X64", "JAXRBM_PLAN", "JAXRBM_LANES")
    return found | {name: os.environ[name] for name in variables if name in os.environ}


def lines(found: Document) -> str:
    return "".join(f"{name}: {value}\n" for name, value in found.items())


def info(options: argparse.Namespace) -> str:
    return json_text(facts()) if options.json else lines(facts())
