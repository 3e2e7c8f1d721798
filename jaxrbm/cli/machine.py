"""The commands that describe the machine, and the command's compilation cache."""

import argparse
import contextlib
import glob
import importlib
import os
import re
import shutil
import subprocess
from pathlib import Path

import jax
import platformdirs

from jaxrbm.execution.devices import cores
from jaxrbm.execution.environment import environment
from jaxrbm.report.table import json_text
from jaxrbm.shapes import Document

CACHE_BYTES = 2**30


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
        _trim(Path(folder))
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def _trim(folder: Path) -> None:
    """Delete the kernels that were used longest ago, until the rest are within the limit."""
    with contextlib.suppress(OSError):  # another run may be trimming too
        entries = sorted(((path.stat(), path) for path in folder.glob("*-cache")), key=lambda entry: -entry[0].st_atime)
        total = 0
        for status, path in entries:
            total += status.st_size
            if total > CACHE_BYTES:
                path.unlink()


def _is_sound(entry: bytes) -> bool:
    """Whether an entry of the cache unpacks. JAX packs with zstd where Python or a package has it, else with zlib."""
    for name in ("zlib", "compression.zstd", "zstandard"):
        with contextlib.suppress(Exception):  # each has errors of its own, and may not be installed
            return bool(importlib.import_module(name).decompress(entry))
    return False


def about_the_cache(warning: str) -> str:
    """If JAX warns of a damaged entry of the cache, delete it, so that it warns once. Returns what to say."""
    found = re.search(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'", warning)
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not found or not folder:
        return warning
    with contextlib.suppress(OSError):
        for path in Path(folder).glob(f"{glob.escape(found[1])}-*-cache"):
            if not _is_sound(path.read_bytes()):  # the warning names a function, which has many entries
                path.unlink()
    return f"a damaged entry of the compilation cache in {folder} was removed, and is compiled again"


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
