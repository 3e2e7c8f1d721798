"""A percent sign in a heading is the unit of the cells under it."""

import pytest

from jaxrbm import InputError, InputWarning, Network, Shop
from jaxrbm.files.spreadsheet import read_grid
from jaxrbm.queues.models.queues import Queues
from jaxrbm.reading import doubts
from jaxrbm.reading.layouts import model_arguments

SPELLINGS = ["{} (%)", "{} %", "{}%", "% {}", "{} [%]", "{} in %", "{}_pct", "{}, percent", "{}\uff08\uff05\uff09"]
STEPS = "Product;Step;Station;Arrival rate;Service time;{}\nlid;1;press;1;0.1;{}\nlid;2;box;;0.1;{}\n"
STATIONS = "Station;Arrival rate;Service time;{}\npress;1;0.1;{}\nbox;0;0.1;{}\n"


def model(*texts):
    with doubts.collected():
        return Queues.from_arguments(model_arguments([read_grid(text) for text in texts]))


@pytest.mark.filterwarnings("ignore:.*is in percent, so shares")
@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(
    ("table", "heading", "cells", "flow"),
    [
        (STEPS, "Scrap", ("0.8", ""), 0.992),
        (STEPS, "Scrap", ("0.8%", ""), 0.992),
        (STEPS, "Yield", ("97", "100"), 0.97),
        (STEPS, "Rework", ("", "20"), 1.25),
        (STEPS, "Routes", ("2: 0.8", ""), 0.008),
        (STATIONS, "Routes", ("box: 0.8", ""), 0.008),
        (STATIONS, "Routes", ("box", ""), 1),
        (STATIONS, "to box", ("0.8", ""), 0.008),
        (STATIONS, "box", ("80", ""), 0.8),
    ],
)
def test_a_share_in_every_spelling(spelling, table, heading, cells, flow):
    assert model(table.format(spelling.format(heading), *cells)).throughput[1] == pytest.approx(flow)


def test_a_spread_an_exit_and_a_row_of_units():
    net = model(STATIONS.format("Service CV (%);box;Exit (%)", "50;0.25;75", "200;;100"))
    assert net.service_scv == pytest.approx([0.25, 4]) and net.throughput[1] == pytest.approx(0.25)
    head, *rows = STEPS.format("Scrap", "4", "").splitlines()
    assert model("\n".join([head, ";;;;;%", *rows])).scrap == pytest.approx([0.04, 0])


@pytest.mark.parametrize("head", ["From (%),press,box", "From,press (%),box (%)"])
def test_a_routing_matrix(head):
    stations = "Station;Arrival rate;Service time\npress;1;0.1\nbox;0;0.1\n"
    assert model(stations, f"{head}\npress,,8\n").throughput[1] == pytest.approx(0.08)


@pytest.mark.parametrize("other", ["", "100"])
def test_a_yield_that_looks_like_a_fraction_gets_a_warning(other):
    with pytest.warns(InputWarning, match="0.97 was read as 0.97%.*write 97%"):
        assert model(STEPS.format("Yield (%)", "0.97", other)).throughput[1] == pytest.approx(0.0097)


def test_a_key_and_a_keyword():
    steps = [{"station": "press", "mean_service_time": 0.1, "scrap (%)": 0.8}]
    assert Shop(products=[{"name": "lid", "arrival_rate": 1, "steps": steps}]).scrap == pytest.approx([0.008])
    assert Network(1, 0.1, service_cv_pct=50).service_scv == pytest.approx([0.25])


@pytest.mark.parametrize(
    ("heading", "cell", "message"),
    [
        ("Servers (%)", "100", "in percent"),
        ("Service SD %", "20", "in percent"),
        ("Yield (%)", "150%", "0% to 100%"),
        ("Scrap (\u2030)", "0.5", "no unit that jaxrbm knows"),
    ],
)
def test_what_cannot_be_a_percentage_is_refused(heading, cell, message):
    with pytest.raises(InputError, match=message):
        model(STEPS.format(heading, cell, cell))


FORK = "Station,Arrival rate,Service time,{}\na,1,0.1,{}\nb,1,0.1,{}\nc,1,0.1,{}\n"


@pytest.mark.filterwarnings("ignore::jaxrbm.InputWarning")
@pytest.mark.parametrize(
    ("texts", "flow", "note"),
    [
        ([FORK.format("Routes (%)", "b: 0.7; c: 0.3", "c", "")], 1.7, "read as fractions"),
        ([FORK.format("% to b,% to c", "0.7,0.3", ",", "0,0")], 1.7, "read as fractions"),
        ([FORK.format("% to b", "1", "", "")], 2, "read as fractions"),
        ([FORK.format("Routes (%),Exit (%)", "b: 0.7,30", ",100", ",100")], 1.7, "read as fractions"),
        ([FORK.format("Servers", 1, 1, 1), "From (%),b,c\na,0.7,0.3\n"], 1.7, "read as fractions"),
        ([STEPS.format("Routes (%)", "2: 0.7, exit: 0.3", "")], 0.7, "read as fractions"),
        ([FORK.format("Routes (%)", "b: 0.7", "", "")], 1.007, "read as 0.7%"),
        ([FORK.format("Routes (%)", "b: 0.7; c: 0.3", "c: 40", "")], 1.007, "(line 2) were read as 1%"),
        ([FORK.format("b (%),c (%)", "0.7,0.3", ",", ",")], 1.007, "read as 1%"),
        ([FORK.format("b (%),c (%)", "70,30", ",", ",")], 1.7, None),
        ([FORK.format("Routes (%)", "b: 0.7%; c: 0.3%", "c", "")], 1.007, None),
        ([FORK.format("Routes (%)", "b: 70", "c: 0.5", "")], 1.7, None),
    ],
)
def test_routes_that_look_like_fractions(texts, flow, note):
    found = model(*texts)
    assert found.throughput[1] == pytest.approx(flow)
    assert [note in text for text in found.notes] == ([True] if note else [])


def test_fractions_under_a_key_in_percent():
    steps = [{"station": "press", "mean_service_time": 0.1, "routes (%)": {"2": 0.7, "exit": 0.3}}]
    steps.append({"station": "box", "mean_service_time": 0.1})
    with pytest.warns(InputWarning, match="read as fractions"):
        shop = Shop(products=[{"name": "lid", "arrival_rate": 1, "steps": steps}])
    assert shop.throughput == pytest.approx([1, 0.7])
