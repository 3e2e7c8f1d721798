"""A sweep described in a TOML or JSON file, as the arguments of `sweep`."""

import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrbm import families
from jaxrbm.errors import InputError, real, suggestion, whole
from jaxrbm.estimators.paper import RandomizedMLMC
from jaxrbm.files.models import load, read_document
from jaxrbm.files.stations import NUMERIC
from jaxrbm.files.text import about, fields
from jaxrbm.model.matrices import is_structured
from jaxrbm.model.rbm import RBM
from jaxrbm.networks import inputs
from jaxrbm.networks.network import Network
from jaxrbm.storage import check_version

SWEEP_FILE_VERSION = 1
FAMILIES: dict[str, Callable[..., RBM]] = {
    "symmetric": families.symmetric,
    "one-dimensional": families.one_dimensional,
    "harrison-tandem": families.harrison_tandem,
    "dai-zhang": families.dai_zhang,
}
_PASSED = ("replications", "rtol", "atol", "seed", "common_random_numbers", "max_gaussians")
_PAPER = ("epsilon", "gamma")
_ENTRY = re.compile(r"(drift|covariance|reflection|factor)\[\s*(\d+)\s*(?:,\s*(\d+)\s*)?\]")
Change = Callable[[dict[str, Any], Any], None]


def family_builder(name: Any, parameters: list[str]) -> Callable[..., RBM]:
    """A built-in family's function, once it is known to take exactly these parameters."""
    build = FAMILIES.get(str(name).replace("_", "-"))
    if build is None:
        raise InputError(f"unknown family {name!r}. {suggestion(name, FAMILIES)}")
    taken = inspect.signature(build).parameters
    for parameter in parameters:
        if parameter not in taken:
            raise InputError(
                f"the {name} family has no parameter {parameter!r}. {suggestion(parameter, taken) if taken else ''}"
            )
    for needed in taken.values():
        if needed.default is needed.empty and needed.name not in parameters:
            raise InputError(f"the {name} family needs {needed.name}")
    return build


def _scale(key: str, arguments: dict[str, Any], value: Any) -> None:
    arguments[key] = np.asarray(arguments[key]) * value


def _set(key: str, places: list[Any], arguments: dict[str, Any], value: Any) -> None:
    array = arguments[key]
    array = (
        inputs.to_scipy(array).tolil()
        if is_structured(array)
        else array.copy()
        if hasattr(array, "tolil")
        else np.array(array, float)
    )
    for place in places:
        array[place] = value
    arguments[key] = array


def _change(model: RBM | Network, name: str) -> Change:
    """How the parameter `name` changes a model's arguments."""
    scaled = "arrival_rate" if isinstance(model, Network) else "drift"
    if name == f"{scaled}_factor":
        return functools.partial(_scale, scaled)
    if isinstance(model, Network):
        places = {station: n for n, station in enumerate(model.names)}
        station, _, key = name.rpartition(".")
        origin, _, target = name.partition(".routes.")
        if station in places and key in NUMERIC:
            return functools.partial(_set, key, [places[station]])
        if origin in places and target in places:
            return functools.partial(_set, "routing", [(places[origin], places[target])])
        choices = [f"{station}.{key}" for station in model.names[:500] for key in NUMERIC]
        raise InputError(f"unknown parameter {name!r}. {suggestion(name, ['arrival_rate_factor', *choices])}")
    entry = _ENTRY.fullmatch(name)
    array = entry and getattr(model, entry[1])
    place = tuple(int(index) for index in entry.groups()[1:] if index) if entry else ()
    if (
        entry is None
        or array is None
        or hasattr(array, "sides")
        or len(place) != len(array.shape)
        or np.any(np.array(place) >= array.shape)
    ):
        raise InputError(
            f"unknown parameter {name!r}: use drift_factor, or an entry such as drift[0] or reflection[1,0]"
        )
    return functools.partial(_set, entry[1], [place, place[::-1]] if entry[1] == "covariance" else [place])


def _flat(table: Any, prefix: str = "") -> dict[str, Any]:
    """TOML reads paint.servers as a table in a table; this joins the parts again."""
    if not isinstance(table, dict):
        raise InputError(f"expected a table of parameters, not {str(table)[:60]}")
    parts = (
        _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        for key, value in table.items()
    )
    return {key: value for part in parts for key, value in part.items()}


def _output(output: Any, model: Any) -> Callable[..., Any] | None:
    measures = ("waiting_time", "number_in_system", "sojourn_time") if isinstance(model, Network) else ()
    output = (measures or ("mean",))[-1] if output is None else output
    if output in measures:
        return lambda y, net: getattr(net, output)(y)
    if not isinstance(output, str):
        station = whole("output", output, at_least=0)
        return lambda y: y[station]
    if output not in ("mean", "total"):
        raise InputError(f"unknown output {output!r}. {suggestion(output, ('mean', 'total', *measures))}")
    return None if output == "mean" else jnp.sum


def read_sweep(path: Path, encoding: str | None = None) -> dict[str, Any]:
    with about(path):
        keys = ("model", "family", "grid", "fixed", "output", "method", *_PAPER, *_PASSED, "version", "title")
        given = fields(read_document(path, encoding), keys)
        check_version("the sweep file", given.get("version", 1), SWEEP_FILE_VERSION)
        if ("model" in given) == ("family" in given):
            raise InputError("give exactly one of model (a file) and family")
        if not isinstance(given.get("common_random_numbers", False), bool):
            raise InputError("common_random_numbers must be true or false")
        grid, fixed = _flat(given.get("grid", {})), _flat(given.get("fixed", {}))
        for name in grid.keys() & fixed.keys():
            raise InputError(f"{name!r} is both in the grid and fixed")
        method, paper = given.get("method", "adaptive"), {key: given[key] for key in _PAPER if key in given}
        if method not in ("adaptive", "paper"):
            raise InputError(f"unknown method {method!r}. {suggestion(method, ('adaptive', 'paper'))}")
        for key in [key for key in (("rtol", "atol") if method == "paper" else _PAPER) if key in given or key in grid]:
            raise InputError(f'{key} does not apply to method = "{method}"')
        names = [name for name in grid if name not in _PAPER] + list(fixed)
        model = load(path.parent / str(given["model"]), encoding=encoding) if "model" in given else None
        make = family_builder(given["family"], names) if model is None else _variations(model, names)
        arguments = {key: given[key] for key in _PASSED if key in given}
        if method == "paper" and grid.keys() & _PAPER:
            arguments["method"] = lambda **point: RandomizedMLMC(**paper | {k: point[k] for k in _PAPER if k in point})
        elif method == "paper":
            arguments["method"] = RandomizedMLMC(**paper)

        def build(**point: Any) -> Any:
            return make(**{name: real(name, value) for name, value in (fixed | point).items() if name in names})

        return arguments | {"build": build, "grid": grid, "f": _output(given.get("output"), model)}


def _variations(model: Any, names: list[str]) -> Callable[..., Any]:
    if not isinstance(model, RBM | Network):
        raise InputError("model must name a model file, not a stored result")
    changes = {name: _change(model, name) for name in names}

    def make(**point: Any) -> Any:
        arguments = {name: getattr(model, name) for name in model._fields + model._static}
        for name in sorted(point, key=lambda name: name.endswith("_factor")):
            changes[name](arguments, point[name])
        return model.replace(**arguments)

    return make
