"""Vectors and matrices in model files, and in .npz archives. Pickled objects are never loaded."""

import io
import math
import zipfile
import zlib
from pathlib import Path

import numpy as np
import scipy.sparse

from jaxrbm.errors import InputError, about, suggestion, whole
from jaxrbm.files.text import fields
from jaxrbm.model.matrices import LowRank, Sparse
from jaxrbm.reading.numbers import number
from jaxrbm.reading.records import MOST_STATIONS
from jaxrbm.shapes import Document, PyTree

MOST_UNPACKED = 4 * 2**30
_SPARSE, _LOW_RANK = ("rows", "columns", "values", "shape"), ("diagonal", "left", "right")


def read_archive(path: Path) -> dict[str, np.ndarray]:
    """Every array of an .npz file. Sizes are checked before anything is unpacked."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED:
                raise InputError(f"the arrays are over the size limit of {MOST_UNPACKED >> 30} GB")
            return {m.filename.removesuffix(".npy"): _read_array(archive, m) for m in archive.infolist()}
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror or error}") from None
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError) as error:
        raise InputError(f"not a readable .npz file: {error}") from None


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    npy = np.lib.format
    with archive.open(member) as file:
        shape, _, dtype = (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(
            file
        )
        if dtype.hasobject:
            raise InputError(f"{member.filename} holds pickled Python objects, which are never loaded")
        if math.prod(shape) * dtype.itemsize > member.file_size:
            raise InputError(f"{member.filename} is shorter than its shape {shape} says")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def archive_document(arrays: dict[str, np.ndarray]) -> Document:
    """Arrays named "reflection.values" and so on, gathered into tables."""
    document: Document = {}
    tables: dict[str, dict[str, np.ndarray]] = {}
    for name, array in arrays.items():
        head, _, part = name.partition(".")
        if head in document and not (part and isinstance(document[head], dict)):
            raise InputError(f"{head!r} is given both whole and in parts")
        if part:
            document[head] = tables[head] = tables.get(head, {}) | {part: array}
        else:
            document[head] = array.item() if array.ndim == 0 else array
    return document


def write_archive(document: Document) -> bytes:
    arrays: Document = {}
    for name, value in document.items():
        arrays |= {f"{name}.{part}": item for part, item in value.items()} if isinstance(value, dict) else {name: value}
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def _referenced(reference: str, key: str, folder: Path) -> object:
    """ "big.npz:name" is an array. "big.npz" is a SciPy sparse matrix, the array named `key`, or the only one."""
    file, _, name = reference.partition(".npz")
    path, name = folder / f"{file}.npz".replace("\\", "/"), name.removeprefix(":")
    with about(path):
        arrays = read_archive(path)
        if {"format", "shape", "data"} <= arrays.keys() and not name:
            try:
                _shape(arrays["shape"])
                matrix = scipy.sparse.load_npz(path)
                getattr(matrix, "check_format", lambda: None)()
            except (ValueError, KeyError, TypeError, NotImplementedError) as error:
                raise InputError(f"not a valid SciPy sparse matrix: {error}") from None
            return matrix
        document = archive_document(arrays)
        name = name or (next(iter(document)) if len(document) == 1 else key)
        if name not in document or isinstance(document[name], str):
            raise InputError(f"there is no array {name!r}. {suggestion(name, document)}")
        return read_numbers(document[name], key, folder)


def _shape(shape: PyTree) -> tuple[int, ...]:
    if np.shape(shape) != (2,) or max(shape) > 16 * MOST_STATIONS:
        raise InputError(f"shape must be two sizes within the limit on stations, not {shape}")
    return tuple(whole("shape", size) for size in shape)


def read_numbers(value: object, key: str, folder: Path) -> PyTree:
    """A number, lists of them, a reference to an .npz file, or a table for a sparse or low-rank matrix."""
    if isinstance(value, str) and ".npz" in value:
        return _referenced(value, key, folder)
    if isinstance(value, list):
        return [item if type(item) is float else _nested(item) for item in value]
    if not isinstance(value, dict):
        return value if isinstance(value, np.ndarray) else number(value)
    parts = {name: read_numbers(item, name, folder) for name, item in fields(value, _SPARSE + _LOW_RANK).items()}
    if parts.keys() in ({*_LOW_RANK}, {*_LOW_RANK[:2]}):
        return LowRank(**parts)
    if parts.keys() != {*_SPARSE}:
        raise InputError(f"a matrix table has the keys {', '.join(_SPARSE)}, or {', '.join(_LOW_RANK)}")
    try:
        places = np.array([parts["rows"], parts["columns"]], float)
        if np.any(places != np.round(places)):
            raise ValueError("rows and columns must be whole numbers")
        return scipy.sparse.coo_array((np.asarray(parts["values"]), tuple(places.astype(int))), _shape(parts["shape"]))
    except (ValueError, TypeError) as error:
        raise InputError(f"not a valid sparse matrix: {error}") from None


def _nested(value: object) -> object:
    return (
        [item if type(item) is float else _nested(item) for item in value] if isinstance(value, list) else number(value)
    )


def write_numbers(matrix: object) -> np.ndarray | dict[str, np.ndarray]:
    """The inverse of `read_numbers`, with NumPy arrays for the lists."""
    if isinstance(matrix, Sparse):
        return dict(zip(_SPARSE, (matrix.rows, matrix.columns, np.asarray(matrix.values), np.array(matrix.shape))))
    if isinstance(matrix, LowRank):
        return {name: np.asarray(part) for name, part in vars(matrix).items() if part is not None}
    return np.asarray(matrix)
