"""The commands that compute a result."""

import argparse
import dataclasses
import re

import jax.numpy as jnp
import numpy as np

import jaxrbm
from jaxrbm.distributions.quantity import Quantity
from jaxrbm.errors import InputError, about, real
from jaxrbm.files.sweep_file import family_builder, read_sweep
from jaxrbm.model.labels import names_of
from jaxrbm.model.rbm import as_rbm
from jaxrbm.queues.building import inputs
from jaxrbm.queues.models.queues import Queues
from jaxrbm.queues.questions import design
from jaxrbm.queues.questions.analysis import as_queues
from jaxrbm.queues.questions.least_capacity import least_capacity
from jaxrbm.reading.numbers import number
from jaxrbm.report.table import Report
from jaxrbm.shapes import PyTree, Stored
from jaxrbm.sweeps.result import SweepResult

_FAMILY = ("dim", "beta", "rho", "drift", "variance")
_PAPER = ("epsilon", "gamma", "T", "L", "N", "y0", "k1")


def _given(
    options: argparse.Namespace,
    names: tuple[str, ...] = ("rtol", "atol", "seed", "max_seconds", "checkpoint", "simulate"),
) -> dict[str, PyTree]:
    return {name: getattr(options, name) for name in names if getattr(options, name, None) is not None}


def _refuse(options: argparse.Namespace, names: tuple[str, ...], why: str) -> None:
    for name in _given(options, names):
        raise InputError(f"--{name} {why}")


def _network(options: argparse.Namespace) -> Queues:
    model = jaxrbm.load(options.file, encoding=options.encoding, sheet=options.sheet, ignore=options.ignore)
    with about(options.file):
        return as_queues(as_queues(model).merged() if options.merge else model)


def _exact_means(family: str, parameters: Stored, model: jaxrbm.RBM) -> np.ndarray:
    if family == "symmetric":
        return np.full(model.dim, jaxrbm.families.symmetric_mean(**parameters))
    if family.startswith("harrison"):
        return jaxrbm.families.harrison_tandem_mean()
    return jaxrbm.families.product_form_mean(model)


def _model(options: argparse.Namespace) -> jaxrbm.RBM | Queues:
    if (options.file is None) == (options.family is None):
        raise InputError(f"give a model file or --family, as in: jaxrbm {options.command} --family symmetric --dim 50")
    if options.family:
        _refuse(options, ("ignore",), "applies only to a model in a table")
        parameters = _given(options, _FAMILY)
        return as_rbm(family_builder(options.family, list(parameters))(**parameters))
    _refuse(options, _FAMILY, "applies only to --family")
    model = jaxrbm.load(options.file, encoding=options.encoding, sheet=options.sheet, ignore=options.ignore)
    if not isinstance(model, jaxrbm.RBM | Queues):
        raise InputError(f"{options.file}: this is a stored result, not a model")
    return model


def sample(options: argparse.Namespace) -> Report:
    return jaxrbm.sample(_model(options), options.n, **_given(options))


def _tail_at_times(model: jaxrbm.RBM | Queues, quantity: Quantity, thresholds: list[float], settings: Stored) -> Report:
    """The chance that a quantity is above each threshold, at each of the times `settings["at"]`."""
    levels = np.array([real("--tail", threshold) for threshold in thresholds])
    result = jaxrbm.estimate(model, lambda y: jaxrbm.exceeds(quantity.function(y), levels), **settings)
    if np.ndim(settings["at"]) == 0:
        return quantity.labelled(result, "threshold", levels)
    curves = [f"{level:g}" for level in levels]
    notes = tuple(dict.fromkeys((*quantity.notes, *result.notes)))
    return dataclasses.replace(result, axis="threshold", notes=notes, settings=result.settings | {"curves": curves})


def estimate(options: argparse.Namespace) -> Report:
    model, parameters, settings = _model(options), _given(options, _FAMILY), _given(options)
    if options.method == "paper":
        _refuse(
            options,
            ("rtol", "atol", "quantiles"),
            "does not apply to --method paper, whose target is --epsilon",
        )
        settings["method"] = jaxrbm.RandomizedMLMC(**_given(options, _PAPER))
    else:
        _refuse(options, _PAPER, "applies only to --method paper; the default method takes --rtol and --atol")
    if options.at is not None:
        _refuse(
            options, ("quantiles", "histogram", "measure"), "is about the steady state, and does not apply with --at"
        )
        settings["at"] = options.at[0] if len(options.at) == 1 else options.at
    station = options.station
    if station is not None and station not in (names_of(model) or ()) and station.isdecimal():
        station = int(station)
    if options.at is not None and options.tail is not None:
        return _tail_at_times(model, Quantity.of(model, station), options.tail, settings)
    for name, helper in (
        ("tail", jaxrbm.tail_probability),
        ("quantiles", jaxrbm.quantiles),
        ("histogram", jaxrbm.histogram),
    ):
        if getattr(options, name) is not None:
            return helper(model, getattr(options, name), station=station, measure=options.measure, **settings)
    _refuse(options, ("measure",), "applies to --tail, --quantile and --histogram; for the means, use analyze")
    quantity = Quantity.of(model, station) if options.total or station is not None else None
    f = quantity.function if quantity else None
    result = jaxrbm.estimate(model, f, **settings)
    if quantity and options.file:
        result = dataclasses.replace(result, notes=tuple(dict.fromkeys((*quantity.notes, *result.notes))))
    if options.family is None or options.at is not None:  # the exact values are those of the long run
        return result
    exact = _exact_means(options.family, parameters, as_rbm(model))
    shown = np.ravel(exact if f is None else f(jnp.asarray(exact)))
    shown = shown[:1] if np.ptp(shown) == 0 else shown
    note = f"Exact value: {', '.join(f'{mean:.5g}' for mean in shown[:8])}{', ...' if len(shown) > 8 else ''}"
    return dataclasses.replace(result, notes=(*result.notes, note))


def analyze(options: argparse.Namespace) -> Report:
    settings = {"within": options.within, "percentile": options.percentile} | _given(options)
    if options.population is None:
        return jaxrbm.analyze(_network(options), population=None, **settings)
    _refuse(options, ("diagram", "within", "percentile"), "does not apply to several populations")
    found = re.fullmatch(r"(\d+):(\d+)(?::([1-9]\d*))?", options.population)
    if found is None:
        raise InputError(f"--population must be FIRST:LAST or FIRST:LAST:STEP, as in 1:20, not {options.population!r}")
    populations = range(int(found[1]), int(found[2]) + 1, int(found[3] or 1))
    return jaxrbm.analyze(_network(options), population=populations, **settings)


def sensitivity(options: argparse.Namespace) -> Report:
    return jaxrbm.sensitivity(_network(options), measure=options.measure, **_given(options))


def optimize(options: argparse.Namespace) -> Report:
    net = _network(options)
    with about("--price"):
        named = {name: number(price) for name, _, price in (text.rpartition("=") for text in options.price)}
        prices, places = np.ones(net.dim), {name: n for n, name in enumerate(net.names)}
        for name, price in named.items():
            prices[inputs.place(places, name, "it names")] = price
        if not np.all(np.isfinite(prices) & (prices > 0)):
            raise InputError("a price must be above 0")
    if options.within is not None:
        if options.measure != "brownian":
            raise InputError("--measure applies only to --budget")
        with about("--share"):
            share = number(options.share or "95%")
        settings = {"rtol": 0.05, "steps": options.steps} | _given(options)
        with about(options.file):
            return least_capacity(net, options.within, share, prices, **settings)
    _refuse(options, ("share",), "applies only to --within")
    steps = 60 if options.steps is None else options.steps
    with about("--budget"):
        budget = number(options.budget) * (design.present_cost(net, prices) if "%" in options.budget else 1)
    with about(options.file):
        return design.allocate(net, budget, prices, options.measure, steps=steps, **_given(options))


def sweep(options: argparse.Namespace) -> Report:
    arguments = read_sweep(options.file, options.encoding, options.sheet, options.ignore)
    with about(options.file):
        return jaxrbm.sweep(**arguments, shard=options.shard, checkpoint=options.checkpoint)


def merge(options: argparse.Namespace) -> Report:
    merged = None
    for path in options.parts:
        part = jaxrbm.load(path) if path.suffix.lower() == ".json" else None
        with about(path):
            if not isinstance(part, SweepResult):
                raise InputError("this is not the JSON result of a sweep; run each shard with --output PART.json")
            merged = part if merged is None else merged.merge(part)
    assert merged is not None
    if merged.missing and not options.partial:
        raise InputError(f"{merged.missing} of the {merged.jobs} jobs are missing. Add the other shards, or --partial.")
    return merged
