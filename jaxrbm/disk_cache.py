"""The cache folder, which keeps JAX's programs and the event loop's machine code from one process to the next."""

import contextlib
import glob
import importlib
import os
import re
import warnings
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from jaxrbm.errors import InputError, InputWarning

CACHE_BYTES = 2**30
_LEAST_SECONDS = 0.05  # of compiling, for a program to be worth a file

_turned_on: Path | None = None


def use_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs on disk, so that the next process need not compile them. Returns the folder in use.

    This turns on JAX's persistent cache for the whole process, as the command does. Each call trims the folder to 1 GB.

    Args:
        folder: by default the one that JAX already has, else that in `JAXRBM_CACHE`, else one in the user's cache
            folder. An empty `JAXRBM_CACHE` leaves the cache off. The folder holds machine code, so nobody else may
            be able to write to it.
    """
    if folder is not None:
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise InputError(f"folder must be the path of a folder, or None for the usual one, not {folder!r}")
        return _turn_on(Path(folder))
    if present := jax.config.values["jax_compilation_cache_dir"]:
        return Path(present)
    if not (usual := _usual_folder()):
        return None
    try:
        return _turn_on(Path(usual))
    except InputError as error:  # a read-only home costs only the time to compile
        warnings.warn(f"{error} Compiled programs are not kept.", InputWarning, stacklevel=2)
        return None


def folder_in_use() -> Path | None:
    """The folder for the event loop's machine code: the one that `use_cache` turned on, or else the usual one.

    It is None if the cache is off, or if the folder is not fit for use.
    """
    folder = _turned_on or _usual_folder()
    try:
        return _checked(Path(folder)) if folder else None
    except InputError:
        return None


def _usual_folder() -> str:
    return os.environ.get("JAXRBM_CACHE", platformdirs.user_cache_dir("jaxrbm"))


def _checked(folder: Path) -> Path:
    """The folder, made if need be. One that is not the user's alone, or cannot be written to, is refused."""
    folder = folder.expanduser().absolute()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError as error:
        raise InputError(f"the cache folder {folder} cannot be made: {error.strerror}.") from None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise InputError(
            f"others can write to the cache folder {folder}, whose files are run as machine code. "
            "Name a folder of your own, or make this one private with chmod 700."
        )
    if not os.access(folder, os.W_OK):
        raise InputError(f"the cache folder {folder} cannot be written to.")
    return folder


def _turn_on(folder: Path) -> Path:
    global _turned_on
    folder = _checked(folder)
    _turned_on = folder
    _trim(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
    compilation_cache.reset_cache()  # JAX looks for the folder only when it first compiles
    return folder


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
