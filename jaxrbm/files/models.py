"""`load` and `save`: picks the format, and turns a document into a model or a stored result."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from jaxrbm.errors import InputError, suggestion
from jaxrbm.estimators.result import RESULT_VERSION, Result
from jaxrbm.files import matrices, spreadsheet, stations
from jaxrbm.files.text import about, fields, parse, read_text
from jaxrbm.model.rbm import RBM
from jaxrbm.networks.analysis import ANALYSIS_VERSION, Analysis
from jaxrbm.networks.inputs import MOST_STATIONS
from jaxrbm.networks.network import Network
from jaxrbm.report.table import plain
from jaxrbm.storage import check_version, write_atomically
from jaxrbm.sweeps.result import SWEEP_VERSION, SweepResult

MODEL_VERSION = 1
_SUFFIXES = (".toml", ".json", ".csv", ".tsv", ".txt", ".npz")
_NETWORK = (*stations.NUMERIC, "routing", "names")
_STORED: dict[str, tuple[Any, int]] = {
    "jaxrbm.result": (Result, RESULT_VERSION),
    "jaxrbm.analysis": (Analysis, ANALYSIS_VERSION),
    "jaxrbm.sweep": (SweepResult, SWEEP_VERSION),
}
_REPORTS = {"jaxrbm.gradient": 1, "jaxrbm.sensitivity": 1, "jaxrbm.optimization": 1}


def _suffix(path: Path) -> str:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"unknown file type {path.suffix!r}. {suggestion(path.suffix.lower(), _SUFFIXES)}")
    return path.suffix.lower()


def read_document(path: Path, encoding: str | None = None) -> dict[str, Any]:
    return parse(read_text(path, encoding), "JSON" if path.suffix.lower() == ".json" else "TOML")


def load(path: str | os.PathLike[str], *, encoding: str | None = None) -> Any:
    """Read a `Network` or an `RBM` from TOML, JSON or .npz, a `Network` from CSV, or a stored result.

    `encoding` is needed only for text in a code page other than Windows-1252.
    """
    path = Path(path)
    with about(path):
        suffix = _suffix(path)
        if suffix == ".npz":
            return model_of(matrices.archive_document(matrices.read_archive(path)), path.parent)
        if suffix not in (".toml", ".json"):
            return spreadsheet.read_table(read_text(path, encoding))
        document = read_document(path, encoding)
        return (
            _stored(document) if str(document.get("format")) in _STORED | _REPORTS else model_of(document, path.parent)
        )


def _stored(document: dict[str, Any]) -> Any:
    name = document["format"]
    kind, newest = _STORED.get(name) or (None, _REPORTS[name])
    check_version("the result", document.get("version"), newest)
    try:
        return document if kind is None else kind.from_dict(document)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"the stored result is damaged ({type(error).__name__}: {error})") from None


def model_of(document: dict[str, Any], folder: Path) -> RBM | Network:
    """The model in a document. References to .npz files start from `folder`."""
    given = fields(document, ("station", *RBM._fields, *_NETWORK, "version", "title"), {"stations": "station"})
    check_version("the model", given.pop("version", 1), MODEL_VERSION)
    given.pop("title", None)
    kinds = [kind for kind in (("station",), RBM._fields, _NETWORK) if given.keys() & kind]
    if len(kinds) != 1:
        raise InputError(
            "a model has [[station]] tables, or the lists of a network (arrival_rate, mean_service_time, routing), "
            f"or those of an RBM (drift, covariance, reflection). This has {', '.join(given) or 'none of them'}."
        )
    if "station" in given:
        return stations.network_of(_station_records(given["station"]))
    is_rbm = kinds[0] is RBM._fields
    for key in ("drift", "reflection") if is_rbm else ("arrival_rate", "mean_service_time"):
        if key not in given:
            raise InputError(f"the key {key!r} is missing")
    arguments = {}
    for key, value in given.items():
        with about(key):
            by_name = not is_rbm and isinstance(value, dict) and not {"rows", "values", "shape"} <= value.keys()
            read = (
                _by_name(value) if by_name else value if key == "names" else matrices.read_numbers(value, key, folder)
            )
        arguments[key] = read
    if is_rbm and np.size(arguments["drift"]) > MOST_STATIONS:
        raise InputError(f"the model is over the limit of {MOST_STATIONS:,} stations")
    return RBM(**arguments) if is_rbm else Network(**arguments)


def _by_name(value: Any) -> Any:
    return {name: _by_name(item) for name, item in value.items()} if isinstance(value, dict) else stations.number(value)


def _station_records(tables: Any) -> list[dict[str, Any]]:
    """From a list of tables, or from a table of them by name."""
    if isinstance(tables, dict) and all(isinstance(table, dict) for table in tables.values()):
        tables = [{"name": name} | table for name, table in tables.items()]
    if not isinstance(tables, list):
        raise InputError("station must be a list of tables, written [[station]] in TOML")
    if len(tables) > MOST_STATIONS:
        raise InputError(f"the network is over the limit of {MOST_STATIONS:,} stations")
    records = []
    for n, table in enumerate(tables, 1):
        with about(
            f'station "{table["name"]}"' if isinstance(table, dict) and "name" in table else f"station number {n}"
        ):
            records.append(fields(table, stations.KEYS, stations.ALIASES))
    return records


def save(model: RBM | Network, path: str | os.PathLike[str]) -> None:
    """Write a model so that `load` reads it back. The suffix picks the format; CSV holds only networks."""
    path = Path(path)
    with about(path):
        suffix = _suffix(path)
        if not isinstance(model, RBM | Network):
            raise InputError(f"save takes an RBM or a Network, not {type(model).__name__}; results have to_json")
        if suffix not in (".toml", ".json", ".npz"):
            if not isinstance(model, Network):
                raise InputError("a table holds only a network; save an RBM as .toml, .json or .npz")
            return write_atomically(path, spreadsheet.write_table(model).encode())
        document: dict[str, Any] = {"version": MODEL_VERSION}
        if isinstance(model, Network) and suffix != ".npz":
            document["station"] = stations.records_of(model)
        else:
            parts = {name: getattr(model, name) for name in model._fields + model._static}
            document |= {name: matrices.write_numbers(part) for name, part in parts.items() if part is not None}
        if suffix == ".npz":
            return write_atomically(path, matrices.write_archive(document))
        text = tomli_w.dumps(plain(document)) if suffix == ".toml" else json.dumps(plain(document), indent=1) + "\n"
        return write_atomically(path, text.encode())
