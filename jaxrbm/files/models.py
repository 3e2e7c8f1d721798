"""`load` and `save`: picks the format, and turns a document into a model or a stored result."""

import csv
import io
import json
import os
import re
from pathlib import Path

import numpy as np
import tomli_w

from jaxrbm.errors import InputError, about, suggestion
from jaxrbm.estimators.result import RESULT_VERSION, Result
from jaxrbm.files import matrices, writing
from jaxrbm.files.spreadsheet import read_grid
from jaxrbm.files.text import fields, known_key, parse, read_text
from jaxrbm.files.workbooks import read_workbook
from jaxrbm.model.frozen import arguments_of
from jaxrbm.model.polyhedron import Polyhedron
from jaxrbm.model.rbm import RBM, is_shifted, stability_of
from jaxrbm.queues.building.products import station_records
from jaxrbm.queues.models.network import Network
from jaxrbm.queues.models.queues import Queues
from jaxrbm.queues.models.shop import Shop
from jaxrbm.queues.records.findings import ANALYSIS_VERSION, Analysis
from jaxrbm.reading import doubts, records, words
from jaxrbm.reading.extra_columns import Ignored, ignored_names
from jaxrbm.reading.headings import is_note
from jaxrbm.reading.layouts import read_model
from jaxrbm.reading.numbers import number
from jaxrbm.reading.sheets import Reading
from jaxrbm.reading.units import amount
from jaxrbm.report.table import guard_cell, plain, printable
from jaxrbm.report.workbook import workbook_bytes
from jaxrbm.shapes import Document, PyTree
from jaxrbm.storage import check_version, write_atomically
from jaxrbm.sweeps.result import SWEEP_VERSION, SweepResult

MODEL_VERSION = (
    3  # 2 added other domains, and 3 priorities and a population. A file has the least version that it needs
)
SUFFIXES = (".toml", ".json", ".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".npz")
_DOMAIN = ("normals", "offsets", "directions")
_RBM = ("drift", "covariance", "reflection", "factor", "lower", "upper", "upper_reflection", *_DOMAIN)
_GENERAL = ("station", "product", "routing", "names", "time_unit", "population", "version", "title")
_PLURALS = {"stations": "station", "products": "product"}
_STORED: dict[str, tuple[type[Result | Analysis | SweepResult] | None, int]] = {
    "jaxrbm.result": (Result, RESULT_VERSION),
    "jaxrbm.analysis": (Analysis, ANALYSIS_VERSION),
    "jaxrbm.sweep": (SweepResult, SWEEP_VERSION),
    "jaxrbm.gradient": (None, 1),  # these come back as dicts
    "jaxrbm.sensitivity": (None, 1),
    "jaxrbm.optimization": (None, 1),
    "jaxrbm.sample": (None, 1),
    "jaxrbm.populations": (None, 1),
}


def _suffix(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix in (".xls", ".ods", ".xlsb"):
        raise InputError(f"a {suffix} workbook cannot be read; save it as .xlsx")
    if suffix not in SUFFIXES:
        raise InputError(f"unknown file type {path.suffix!r}. {suggestion(suffix, SUFFIXES)}")
    return suffix


def read_document(path: Path, encoding: str | None = None) -> Document:
    return parse(read_text(path, encoding), "JSON" if path.suffix.lower() == ".json" else "TOML")


def read_tables(path: Path, encoding: str | None, sheet: str | None, ignore: Ignored = None) -> Reading | None:
    """What a workbook or a CSV file holds. None for a file of another kind."""
    suffix = _suffix(path)
    if suffix in (".xlsx", ".xlsm"):
        return read_model(read_workbook(path, sheet), ignore)
    if sheet is not None:
        raise InputError("only a workbook has sheets")
    if suffix not in (".toml", ".json", ".npz"):
        return read_model([read_grid(read_text(path, encoding))], ignore)
    if ignored_names(ignore):
        raise InputError("only a CSV file or a workbook has columns to ignore")
    return None


def load(
    path: str | os.PathLike[str], *, encoding: str | None = None, sheet: str | None = None, ignore: Ignored = None
) -> PyTree:
    """Read a `Network`, a `Shop`, an `RBM` or a stored result. The suffix picks the format.

    Args:
        path: of a TOML, JSON, CSV, .xlsx or .npz file.
        encoding: needed only for text in a code page other than Windows-1252.
        sheet: the one sheet of a workbook to read.
        ignore: the heading of a table's column to leave out, or a list of them.
    """
    path = Path(path)
    with about(path), doubts.collected():
        if (reading := read_tables(path, encoding, sheet, ignore)) is not None:
            return Queues.from_arguments(reading.arguments)
        if _suffix(path) == ".npz":
            return model_of(matrices.archive_document(matrices.read_archive(path)), path.parent)
        document = read_document(path, encoding)
        return _stored(document) if str(document.get("format")) in _STORED else model_of(document, path.parent)


def _stored(document: Document) -> Result | Analysis | SweepResult | Document:
    kind, newest = _STORED[str(document["format"])]
    check_version("the result", document.get("version"), newest)
    try:
        return document if kind is None else kind.from_dict(document)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"the stored result is damaged ({type(error).__name__}: {error})") from None


def model_of(document: Document, folder: Path) -> RBM | Queues:
    """The model in a document. References to .npz files start from `folder`."""
    lists = {key: value for key, value in document.items() if _is_network_list(key)}
    others = {key: value for key, value in document.items() if key not in lists and not is_note(key)}
    given = fields(others, (*_GENERAL, *_RBM), _PLURALS | {"routes": "routing"})
    check_version("the model", given.pop("version", 1), MODEL_VERSION)
    given.pop("title", None)
    unit = given.pop("time_unit", None)
    population = given.pop("population", None)
    has_tables, is_rbm = bool(given.keys() & {"station", "product"}), bool(given.keys() & set(_RBM))
    if has_tables + is_rbm + bool(lists or "routing" in given or ("names" in given and not is_rbm)) != 1:
        raise InputError(
            "a model has [[station]] tables, or the lists of a network (arrival_rate, mean_service_time, routing), "
            f"or those of an RBM (drift, covariance, reflection). This has {', '.join(given | lists) or 'none'}."
        )
    if is_rbm and population is not None:
        raise InputError("population is for a network of queues, and this is an RBM")
    if "product" in given:
        return Shop(given.get("station"), given["product"], time_unit=unit, population=population)
    if has_tables:
        stations = station_records(given["station"], words.STATION_FIELDS)
        return Queues.from_arguments(records.network_arguments(stations, ".", unit) | {"population": population})
    stated = given.keys() | {words.header(key, words.STATION_FIELDS, "key").field for key in lists}
    for key in _needed_keys(given) if is_rbm else ("arrival_rate", "mean_service_time")[population is not None :]:
        if key not in stated:
            raise InputError(f"the key {key!r} is missing")
    arguments: dict[str, PyTree] = {}
    for key, value in (given | lists).items():
        with about(key):
            arguments[key] = value if key == "names" else _numbers(value, key, folder, is_rbm)
    if not is_rbm:
        return Network(**arguments, time_unit=unit, population=population)
    if np.size(arguments["drift"]) > records.MOST_STATIONS:
        raise InputError(f"the model is over the limit of {records.MOST_STATIONS:,} stations")
    if faces := {key: arguments.pop(key) for key in _DOMAIN if key in arguments}:
        arguments["domain"] = Polyhedron(**faces)
    return RBM(**arguments)


def _needed_keys(given: Document) -> tuple[str, ...]:
    """The keys that a file of an RBM must have, if it has these."""
    return ("drift", "normals", "offsets") if given.keys() & set(_DOMAIN) else ("drift", "reflection")


def _is_network_list(key: str) -> bool:
    found = None if known_key(key, (*_GENERAL, *_RBM), _PLURALS) else words.understood(key)
    return found is not None and found.field in records.STATION_DEFAULTS


def _numbers(value: object, key: str, folder: Path, is_rbm: bool) -> object:
    """A top-level value. A network's may be by name, and its quantities may have units."""
    is_matrix = isinstance(value, dict) and {"rows", "values", "shape"} <= value.keys()
    if key in ("lower", "upper") and not (isinstance(value, np.ndarray) or ".npz" in str(value)[-200:]):
        return [_bound(bound) for bound in value] if isinstance(value, list) else _bound(value)
    if is_rbm or is_matrix or (isinstance(value, str) and ".npz" in value):
        return matrices.read_numbers(value, key, folder)
    if key != "routing":
        return value
    return _routes_by_name(value) if isinstance(value, dict) else matrices.read_numbers(value, key, folder)


def _bound(value: object) -> float:
    """A bound, whose text may be a word for infinity with either sign."""
    if isinstance(value, str) and value.strip().startswith("-"):
        return -amount(value.strip()[1:]).value
    return amount(value).value


def _routes_by_name(value: object) -> object:
    return {name: _routes_by_name(item) for name, item in value.items()} if isinstance(value, dict) else number(value)


def _table_bytes(model: RBM | Queues, suffix: str) -> bytes:
    if isinstance(model, RBM):
        raise InputError("a table holds only a network or a shop; save an RBM as .toml, .json or .npz")
    rows, is_workbook = writing.rows_of(model), suffix == ".xlsx"
    for cell in (cell for row in rows for cell in row if isinstance(cell, str)):
        if printable(cell) != cell if is_workbook else re.search("[\r\0]", cell):
            raise InputError(f"the name {cell!r} has a character that a table cannot keep; save as TOML or JSON")
    if is_workbook:
        return workbook_bytes({"Steps" if isinstance(model, Shop) else "Stations": rows})
    buffer = io.StringIO()
    guarded = ([guard_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(buffer, lineterminator="\n").writerows(guarded)
    return buffer.getvalue().encode()


def _version_for(model: RBM | Queues) -> int:
    if isinstance(model, RBM):
        return 2 if is_shifted(model) else 1
    has_new_key = any(getattr(model, key, None) is not None for key in ("population", "priority", "preemptive"))
    return MODEL_VERSION if has_new_key else 1


def _document_bytes(model: RBM | Queues, suffix: str) -> bytes:
    document: Document = {"version": _version_for(model)}
    if isinstance(model, Shop) and suffix == ".npz":
        raise InputError("an .npz file cannot hold a shop; save it as .toml, .json, .csv or .xlsx")
    if isinstance(model, RBM) or suffix == ".npz":
        arguments = dict(arguments_of(model))
        if (domain := arguments.pop("domain", None)) is not None:
            arguments |= arguments_of(domain)
        given = {name: x for name, x in arguments.items() if x is not None and name != "steady"}
        document |= {name: matrices.write_numbers(x) for name, x in given.items()}
    else:
        document |= writing.document_of(model)
    if suffix == ".npz":
        return matrices.write_archive(document)
    return (
        tomli_w.dumps(plain(document)) if suffix == ".toml" else json.dumps(plain(document), indent=1) + "\n"
    ).encode()


def save(model: RBM | Queues, path: str | os.PathLike[str]) -> None:
    """Write a model so that `load` reads it back. The suffix picks the format; a table cannot hold an RBM."""
    path = Path(path)
    with about(path):
        suffix = _suffix(path)
        if not isinstance(model, RBM | Queues) or getattr(model, "steering", None) is not None:
            raise InputError(
                f"save takes an RBM, a Network or a Shop, not {type(model).__name__}; results have to_json"
            )
        if isinstance(model, RBM) and not model.steady and stability_of(model).fault:
            raise InputError("a file holds only a model that has a steady state, and this one is unstable")
        if suffix == ".xlsm":
            raise InputError("workbooks are written as .xlsx")
        write_atomically(
            path, (_document_bytes if suffix in (".toml", ".json", ".npz") else _table_bytes)(model, suffix)
        )
