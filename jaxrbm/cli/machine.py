"""The commands that describe the machine."""

import argparse
import glob
import shutil
import subprocess

import jax

from jaxrbm.execution.devices import cores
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


def lines(found: Document) -> str:
    return "".join(f"{name}: {value}\n" for name, value in found.items())


def info(options: argparse.Namespace) -> str:
    return json_text(facts()) if options.json else lines(facts())
