"""Atomic writes, and versioned checkpoints with one writer. Nothing here uses pickle."""

from __future__ import annotations

import contextlib
import io
import json
import math
import os
import re
import sys
import time
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.identity import Identity
from jaxrbm.shapes import Document, PyTree, Stored

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

_REPLACE_WAITS = (0.02, 0.1, 0.5, 2.0)  # seconds; Windows will not replace a file that a reader has open
CHECKPOINT_VERSION = 3
SWEEP_CHECKPOINT_VERSION = 4  # from 4, a sweep's rows are arrays, and it is known without building every point
_POOLED_BYTES = 2**16  # of an array at most, for it to be pooled


class CheckpointError(InputError):
    """A checkpoint cannot be read or written. What is on disk is left as it was."""


class OtherJob(CheckpointError):
    """The checkpoint is sound, and belongs to another job."""

    @classmethod
    def at(cls, path: object, kind: str) -> OtherJob:
        return cls(
            f"{path} is the checkpoint of another {kind}: the model, f, seed or settings differ. "
            "It was left as it is: run with the same inputs, or choose another path."
        )


def write_atomically(path: str | os.PathLike[str], content: bytes, *, sole_writer: bool = False) -> None:
    """Replace a file whole or not at all. A sole writer reuses one scratch name, so kills leave no litter."""
    path = Path(path)
    if path.exists() and not path.is_file():  # a pipe or device must not be replaced
        path.write_bytes(content)
        return
    path = path.resolve()
    scratch = path.with_name(f".{path.name}.{'' if sole_writer else f'{os.getpid()}.'}partial")
    try:
        with open(scratch, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _replace(scratch, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def _replace(scratch: Path, path: Path) -> None:
    for wait in _REPLACE_WAITS:
        with contextlib.suppress(PermissionError):
            return os.replace(scratch, path)
        time.sleep(wait)
    return os.replace(scratch, path)


def pack(tree: object, pooled: bool = False) -> bytes:
    """Dicts, lists, scalars and arrays as an .npz file: JSON under "tree", which names the arrays.

    If `pooled`, the bytes of all the small arrays are joined under "pool". That is far quicker when there are many.
    """
    arrays: dict[str, np.ndarray] = {}
    pool = bytearray()

    def encode(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        array = np.asarray(value)
        if pooled and array.nbytes <= _POOLED_BYTES and array.dtype.kind in "biuf":
            start = len(pool)
            pool.extend(array.tobytes())
            return {"__pooled__": [start, array.dtype.str, array.shape]}
        arrays[f"a{len(arrays)}"] = array
        return {"__array__": f"a{len(arrays) - 1}"}

    text = json.dumps(tree, default=encode)
    if pooled:
        arrays["pool"] = np.frombuffer(pool, np.uint8)
    buffer = io.BytesIO()
    np.savez(buffer, tree=np.frombuffer(text.encode(), np.uint8), **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def unpack(content: bytes) -> PyTree:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        pool = arrays["pool"].tobytes() if "pool" in arrays else b""

        def decode(item: Stored) -> object:
            if "__pooled__" in item:
                start, dtype, shape = item["__pooled__"]
                return np.frombuffer(pool, dtype, math.prod(shape), start).reshape(shape).copy()
            return arrays[item["__array__"]] if "__array__" in item else item

        return json.loads(arrays["tree"].tobytes(), object_hook=decode)


def check_version(kind: str, version: object, newest: int) -> None:
    if not re.fullmatch(r"[1-9]\d{0,8}(\.0)?", str(version)):
        raise InputError(f"{kind} has version {version!r}, which is not a version number")
    if float(str(version)) > newest:
        raise InputError(f"{kind} has format version {version}, and this jaxrbm reads up to {newest}: upgrade it")


def _newest_version(kind: object) -> int:
    return SWEEP_CHECKPOINT_VERSION if kind == "sweep" else CHECKPOINT_VERSION


class Checkpoint:
    """The saved state of one job. Before version 3 a job had no `identity`, and was known by its `fingerprint()`.

    Args:
        earlier_identity: gives the identity that a file of an earlier version holds, if that is another.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        kind: str,
        identity: Identity,
        fingerprint: Callable[[], str],
        earlier_identity: Callable[[], Identity] | None = None,
    ):
        self.path, self.kind, self.identity, self.fingerprint = Path(path), kind, identity, fingerprint
        self._earlier_identity = earlier_identity or (lambda: identity)
        self._version = _newest_version(kind)
        self._is_alone = True

    @contextlib.contextmanager
    def locked(self) -> Iterator[Checkpoint]:
        """Be the only writer. The operating system frees the lock if the process is killed."""
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(f"{self.path.resolve()}.lock", os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise CheckpointError(f"cannot write the checkpoint {self.path}: {error.strerror}") from None
        try:
            self._lock(descriptor)
            yield self
        finally:
            os.close(descriptor)

    def _lock(self, descriptor: int) -> None:
        """Where the file system has no locks, go on without: a lock made of a file would outlive a killed run."""
        try:
            if sys.platform == "win32":
                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            else:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            message = f"{self.path} is in use by another run. Wait for it to end, or choose another checkpoint."
            raise CheckpointError(message) from None
        except OSError as error:
            message = f"{self.path} cannot be locked ({error.strerror}), so a second run on it would not be noticed"
            warnings.warn(message, UserWarning, stacklevel=2)
            self._is_alone = False

    def read(self) -> Document | None:
        """The saved state with the file's "version", or None if there is no file yet."""
        try:
            saved = unpack(self.path.read_bytes())
            name, version = saved["format"], saved["version"]
            kind, state = saved["kind"], saved["state"]
            if name != "jaxrbm.checkpoint":
                raise ValueError(name)
        except FileNotFoundError:
            return None
        except (
            OSError,
            ValueError,
            LookupError,
            TypeError,
            EOFError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
        ):
            raise CheckpointError(
                f"{self.path} is damaged, or is not a jaxrbm checkpoint. It was left as it is: "
                "move it away to start again, or choose another path."
            ) from None
        check_version(f"the checkpoint {self.path}", version, _newest_version(kind))
        if kind != self.kind or not self._is_ours(saved):
            raise OtherJob.at(self.path, kind)
        return dict(state, version=version)

    def _is_ours(self, saved: Stored) -> bool:
        if "identity" not in saved:
            return self.fingerprint() == saved.get("fingerprint")
        identity = self.identity if saved["version"] == self._version else self._earlier_identity()
        return identity.matches(Identity.from_dict(saved["identity"]))

    def write(self, state: Document) -> None:
        saved = {"format": "jaxrbm.checkpoint", "version": self._version, "kind": self.kind}
        is_pooled = self._version > CHECKPOINT_VERSION
        try:
            content = pack(saved | {"identity": self.identity._asdict(), "state": state}, is_pooled)
            write_atomically(self.path, content, sole_writer=self._is_alone)
        except OSError as error:
            remedy = "close any program that has it open" if isinstance(error, PermissionError) else "make room"
            raise CheckpointError(
                f"cannot write the checkpoint {self.path}: {error.strerror}. "
                f"The last one written is intact: {remedy}, and run again to resume from it."
            ) from None
