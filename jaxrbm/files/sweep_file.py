"""A sweep described in a TOML or JSON file, as the arguments of `sweep`."""

import inspect
import re
import typing
from collections.abc import Callable
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from jaxrbm import families
from jaxrbm.errors import InputError, about, real, spelling_hint, suggestion, whole
from jaxrbm.estimators.methods import RandomizedMLMC
from jaxrbm.estimators.problems.starts import check_times
from jaxrbm.files.models import load, read_document
from jaxrbm.files.text import fields
from jaxrbm.functions.events import Score, exceeds
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.deferring import checks_deferred
from jaxrbm.model.matrices import Sparse, is_structured
from jaxrbm.model.rbm import RBM, is_shifted
from jaxrbm.queues.models.network import Network
from jaxrbm.queues.models.queues import Queues
from jaxrbm.queues.models.shop import Shop
from jaxrbm.queues.theory import flows
from jaxrbm.reading.extra_columns import Ignored, ignored_names
from jaxrbm.reading.records import STATION_DEFAULTS
from jaxrbm.reading.words import FORMS, understood
from jaxrbm.shapes import PyTree, Stored, UserFunction
from jaxrbm.storage import check_version

SWEEP_FILE_VERSION = 1
FAMILIES: dict[str, Callable[..., RBM]] = {
    "symmetric": families.symmetric,
    "one-dimensional": families.one_dimensional,
    "harrison-tandem": families.harrison_tandem,
    "dai-zhang": families.dai_zhang,
}
_SOURCE = ("model", "sheet", "ignore", "family")
_PASSED = ("replications", "rtol", "atol", "seed", "common_random_numbers", "max_gaussians", "at", "gradient")
_MEASURES = ("waiting_time", "number_in_system", "sojourn_time", "flow_time", "work_in_process")
_PAPER = ("epsilon", "gamma")
_ENTRY = re.compile(r"(drift|covariance|reflection|factor|lower|upper|offsets)\[\s*(\d+)\s*(?:,\s*(\d+)\s*)?\]")


def family_builder(name: object, parameters: list[str]) -> Callable[..., RBM]:
    """A built-in family's function, once it is known to take exactly these parameters."""
    build = FAMILIES.get(str(name).replace("_", "-"))
    if build is None:
        raise InputError(f"unknown family {name!r}. {suggestion(name, FAMILIES)}")
    taken = inspect.signature(build).parameters
    for parameter in parameters:
        if parameter not in taken:
            raise InputError(
                f"the {name} family has no parameter {parameter!r}. {spelling_hint(parameter, taken) if taken else ''}"
            )
    for needed in taken.values():
        if needed.default is needed.empty and needed.name not in parameters:
            raise InputError(f"the {name} family needs {needed.name}")
    return build


def _with_entries(array: PyTree, entries: dict[tuple[int, ...], PyTree], keeps_zeros: bool) -> PyTree:
    """A copy of an array with these entries, which may be traced.

    With `keeps_zeros`, a sparse matrix holds each of them even if it is 0, so that it has a derivative.
    """
    needs_places = is_traced(entries) or keeps_zeros
    if not is_structured(array):
        if not is_traced(entries):
            return _assigned(np.array(array, float), entries)
        return jnp.asarray(array).at[tuple(np.transpose(list(entries)))].set(jnp.array(list(entries.values())))
    editable = flows.to_scipy(array).tolil()
    if not needs_places:
        return _assigned(editable, entries)
    sparse = Sparse.from_scipy(_assigned(editable, dict.fromkeys(entries, 1.0)))
    places = [np.flatnonzero((sparse.rows == row) & (sparse.columns == column))[0] for row, column in entries]
    return sparse.with_values(jnp.asarray(sparse.values).at[np.array(places)].set(jnp.array(list(entries.values()))))


def _assigned(array: PyTree, entries: dict[tuple[int, ...], PyTree]) -> PyTree:
    for place, value in entries.items():
        array[place] = value
    return array


def _queue_change(model: Network | Shop, name: str) -> tuple[str, PyTree]:
    """The argument of `replace` that the parameter `name` belongs to, and its key there."""
    origin, _, target = name.partition(".routes.")
    if isinstance(model, Network) and origin in model.names and target in model.names:
        return "routing", (origin, target)
    owner, _, key = name.rpartition(".")
    owners = [*model.names, *((*model.product_names, *model.step_names) if isinstance(model, Shop) else ())]
    found = understood(key)
    if owner in owners and found and FORMS[found.form].power is not None:
        return key, owner
    choices = [f"{owner}.{key}" for owner in owners[:500] for key in STATION_DEFAULTS]
    raise InputError(f"unknown parameter {name!r}. {spelling_hint(name, ['arrival_rate_factor', *choices])}")


def _array_of(model: RBM, name: str) -> PyTree:
    """The array of a model or of its domain that has this name, or None."""
    if name == "offsets":
        return model.domain and model.domain.offsets
    if name == "lower" and not is_shifted(model):
        return np.zeros(model.dim)
    return getattr(model, name)


def _rbm_change(model: RBM, name: str) -> tuple[str, list[tuple[int, ...]]]:
    """The argument of `replace` that the parameter `name` belongs to, and its places there."""
    entry = _ENTRY.fullmatch(name)
    array = entry and _array_of(model, entry[1])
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
    return entry[1], [place, place[::-1]] if entry[1] == "covariance" else [place]


def _flat(table: object, prefix: str = "") -> dict[str, object]:
    """TOML reads paint.servers as a table in a table; this joins the parts again."""
    if not isinstance(table, dict):
        raise InputError(f"expected a table of parameters, not {str(table)[:60]}")
    parts = (
        _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        for key, value in table.items()
    )
    return {key: value for part in parts for key, value in part.items()}


def _output(output: object, tail: PyTree, model: object, is_timed: bool = False) -> UserFunction | None:
    """The sweep's f. With `tail`, it is whether the total or a station is above each threshold."""
    if isinstance(model, Network) and model.population is not None and tail is None and output in (None, "throughput"):
        return lambda y, net, *, pushes: net.served(pushes)[0]
    measures = _MEASURES[: 5 if isinstance(model, Shop) else 3] if isinstance(model, Queues) else ()
    if output is None:
        output = "total" if tail is not None else "sojourn_time" if measures and not is_timed else "mean"
    if tail is not None:
        if isinstance(output, str) and output != "total":
            raise InputError('tail applies to output = "total" or a station\'s index')
        quantity, thresholds = (
            _output(output, None, model),
            np.array([real("tail", t) for t in np.ravel(tail).tolist()]),
        )
        assert quantity is not None
        return exceeds(typing.cast(Score, quantity), thresholds)
    if output in measures:
        if is_timed:
            raise InputError(f'{output} holds only in the long run: with at, use "mean", "total" or a station\'s index')
        return lambda y, net: getattr(net, output)(y)
    if not isinstance(output, str):
        station = whole("output", output, at_least=0)
        return lambda y: y[station]
    if output not in ("mean", "total"):
        raise InputError(f"unknown output {output!r}. {spelling_hint(output, ('mean', 'total', *measures))}")
    return None if output == "mean" else jnp.sum


def _named_model(given: Stored, folder: Path, encoding: str | None, sheet: str | None, ignore: Ignored) -> object:
    """The model in the file that a sweep names, or None for a family. `sheet` and `ignore` are the command's."""
    sheet = given.get("sheet") if sheet is None else sheet
    columns = ignored_names(given.get("ignore")) + ignored_names(ignore)
    if "model" in given:
        return load(folder / str(given["model"]), encoding=encoding, sheet=sheet, ignore=columns or None)
    if columns or sheet is not None:
        raise InputError("sheet and ignore apply to a model in a table, and not to a family")
    return None


def read_sweep(path: Path, encoding: str | None = None, sheet: str | None = None, ignore: Ignored = None) -> Stored:
    with about(path):
        keys = (*_SOURCE, "grid", "fixed", "output", "tail", "method", *_PAPER, *_PASSED, "version", "title")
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
        differentiated = _differentiated(given.get("gradient", []), names)
        for name in differentiated:
            if name in fixed:  # only what the grid holds has a derivative
                grid[name] = [fixed.pop(name)]
        is_timed = "at" in given
        if is_timed:
            check_times(given["at"])
        model = _named_model(given, path.parent, encoding, sheet, ignore)
        if model is None:
            make: UserFunction = family_builder(given["family"], names)
            make = _for_finite_times(make) if is_timed else make
        else:
            make = _variations(model, names, is_timed, is_differentiated=bool(differentiated))
        arguments = {key: given[key] for key in _PASSED if key in given}
        if method == "paper" and grid.keys() & _PAPER:
            arguments["method"] = lambda **point: RandomizedMLMC(**paper | {k: point[k] for k in _PAPER if k in point})
        elif method == "paper":
            arguments["method"] = RandomizedMLMC(**paper)

        def build(**point: object) -> object:
            return make(**{name: _number(name, value) for name, value in (fixed | point).items() if name in names})

        f = _output(given.get("output"), given.get("tail"), model, is_timed)
        return arguments | {"build": build, "grid": grid, "f": f}


def _for_finite_times(family: Callable[..., PyTree]) -> UserFunction:
    """A family whose models need not be stable."""

    def make(**point: object) -> RBM:
        with checks_deferred():
            model: RBM = family(**point)
        return model.replace(steady=False)

    return make


def _number(name: str, value: object) -> object:
    return value if is_traced(value) else real(name, value)


def _differentiated(gradient: object, names: list[str]) -> list[str]:
    """The parameters that the key `gradient` names."""
    listed = [gradient] if isinstance(gradient, str) else gradient
    if not isinstance(listed, list) or not all(isinstance(name, str) for name in listed):
        raise InputError(f"gradient must be a list of names of parameters, not {gradient!r}")
    for name in listed:
        if name not in names:
            hint = spelling_hint(name, names) if names else ""
            raise InputError(f"gradient names {name!r}, which is neither in the grid nor fixed. {hint}".strip())
    return listed


def _variations(model: object, names: list[str], is_timed: bool, is_differentiated: bool) -> UserFunction:
    """The function from a point's parameters to its model. JAX can trace it."""
    if not isinstance(model, RBM | Network | Shop):
        raise InputError("model must name a model file, not a stored result")
    if not isinstance(model, RBM):
        return _queue_variations(model, names)
    return _rbm_variations(model.replace(steady=False) if is_timed else model, names, is_differentiated)


def _rbm_variations(model: RBM, names: list[str], is_differentiated: bool) -> UserFunction:
    changes = {name: _rbm_change(model, name) for name in names if name != "drift_factor"}

    def make(**point: float) -> RBM:
        entries: dict[str, dict[tuple[int, ...], float]] = {}
        for name, (key, places) in changes.items():
            entries.setdefault(key, {}).update(dict.fromkeys(places, point[name]))
        arguments = {key: _with_entries(_array_of(model, key), own, is_differentiated) for key, own in entries.items()}
        if model.domain is not None and "offsets" in arguments:
            arguments["domain"] = model.domain.replace(offsets=arguments.pop("offsets"))
        drift = arguments.get("drift", np.array(model.drift, float))
        return model.replace(**arguments | {"drift": drift * point.get("drift_factor", 1.0)})

    return make


def _queue_variations(model: Network | Shop, names: list[str]) -> UserFunction:
    changes = {name: _queue_change(model, name) for name in names if name not in ("arrival_rate_factor", "population")}

    def make(**point: float) -> Network | Shop:
        factor = point.get("arrival_rate_factor", 1.0)
        rates = np.array(model.arrival_rate, float) * factor
        arguments: dict[str, PyTree] = {"arrival_rate": dict(zip(getattr(model, "product_names", model.names), rates))}
        for name, (key, where) in changes.items():
            if key != "arrival_rate" and (found := understood(key)) and found.field == "arrival_rate":
                del arguments["arrival_rate"][where]  # the rate is given in another form
            arguments.setdefault(key, {})[where] = point[name] * (factor if key == "arrival_rate" else 1)
        if "population" in point:
            arguments["population"] = point["population"]
        return model.replace(**arguments)

    return make
