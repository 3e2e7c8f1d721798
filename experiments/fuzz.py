"""Runs the parsers of numbers, units, routes and tables under atheris, which must be installed.

python -m experiments.fuzz -max_total_time=600
"""

import sys
import tempfile
import warnings
from pathlib import Path

from jaxrbm import InputError
from jaxrbm.files.spreadsheet import read_grid
from jaxrbm.queues.models.queues import Queues
from jaxrbm.reading import layouts, numbers, routes, units, words

WORDS = [
    *(
        "name",
        "product",
        "step",
        "station",
        "arrival_rate",
        "mean_service_time",
        "service_sd",
        "mu",
        "servers",
        "routes",
    ),
    *("exit", "Total", "rework", "rework_to", "scrap", "mtbf", "mttr", "buffer", "to a", "Notes", "a", "b"),
    *(
        "(min)",
        "per hour",
        "/h",
        " s",
        "month",
        "0:04:00",
        "inf",
        "nan",
        "1e308",
        "1e-320",
        "0",
        "1",
        "0.5",
        "1,234",
        "50%",
    ),
    *(",", ";", "\n", ":", '"', "{", "}", " ", "-", "\t"),
]
STATIONS = "name,arrival_rate,mean_service_time,servers,service_sd,routes\na,1,0.5,1,0.1,b\nb,0,"
STEPS = "product,step,station,Arrivals (per hour),Service time (min),rework,rework_to\nx,1,a,2,5,,\nx,"


def unit(text):
    return units.amount(text, ",", units.parse_unit(text[::-1]))


def header(text):
    return words.header(text, words.STATION_FIELDS, "column")


def route(text):
    return routes.chances(routes.split_routes(text), routes.Names("ab"), None)


def table(text):
    return Queues.from_arguments(layouts.model_arguments([read_grid(text)]))


def stations(text):
    return table(STATIONS + text)


def steps(text):
    return table(STEPS + text)


PARSERS = [numbers.number, unit, header, route, table, stations, steps]


def survives(parser, text):
    """Any error other than an `InputError` goes on up."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            parser(text)
        except InputError:
            return "refused"
    return "read"


def one_input(data):
    if data:
        survives(PARSERS[data[0] % len(PARSERS)], data[1:].decode(errors="replace"))


if __name__ == "__main__":
    import atheris

    for name, module in list(sys.modules.items()):
        if name.startswith(("jaxrbm.reading", "jaxrbm.files.spread", "jaxrbm.queues.building")):
            for function in vars(module).values():
                if hasattr(function, "__code__") and function.__module__ == name:
                    atheris.instrument_func(function)
    with tempfile.TemporaryDirectory() as folder:
        seeds, dictionary = Path(folder) / "seeds", Path(folder) / "words"
        seeds.mkdir()
        starts = ("1.5", "4 min", "mu", "a: 0.5; b", STATIONS + "1,2,0,", "0.2,inf,0,a: 10%", "2,b,,3,0.1,1")
        for number, start in enumerate(starts):
            (seeds / str(number)).write_bytes(bytes([number]) + start.encode())
        dictionary.write_text("".join('"' + "".join(f"\\x{b:02x}" for b in word.encode()) + '"\n' for word in WORDS))
        atheris.Setup([*sys.argv, f"-dict={dictionary}", "-max_len=300", str(seeds)], one_input)
        atheris.Fuzz()
