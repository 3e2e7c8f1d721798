"""Tables as they come: other columns, other words for the exit, and models that are probably not the one meant."""

import warnings

import jax
import pandas as pd
import pytest

from jaxrbm import InputError, InputWarning, Network, Shop, load
from jaxrbm.cli import arguments, commands
from jaxrbm.files.check import check
from jaxrbm.files.spreadsheet import read_grid
from jaxrbm.files.sweep_file import read_sweep
from jaxrbm.queues.models.queues import Queues
from jaxrbm.reading import doubts
from jaxrbm.reading.layouts import model_arguments

pytestmark = pytest.mark.filterwarnings("error::jaxrbm.InputWarning")

DESK = "Station;Arrival rate;Service time;{}\nreception;1;0.5;3\n"
STEPS = "Product;Station;Arrival rate;Service time\n"


def model(*texts, ignore=None):
    with doubts.collected():
        return Queues.from_arguments(model_arguments([read_grid(text) for text in texts], ignore))


def doubted(message, *texts):
    """The model, which must warn of this and keep it as a note."""
    with pytest.warns(InputWarning) as caught:
        found = model(*texts)
    (note,) = [note for note in found.notes if message in note]
    assert [str(warning.message) for warning in caught].count(note) == 1
    return found


def shop_of(*stations):
    return STEPS + "".join(f"gear;{station};1;0.1\n" for station in stations)


@pytest.mark.parametrize(
    "heading",
    [
        *("Wage per hour", "Setup cost", "Staff ($)", "Owner", "Machine type", "Floor area (m2)", "Asset code"),
        *("Utilisation (%)", "Observed wait (min)", "Distance (m)", "x", "Colour", "Hourly rate", "Time zone"),
        *("Cost of setup", "Cost rate", "Labour (USD per hour)", "Age in years", "Margin %"),
    ],
)
def test_a_column_that_cannot_matter_is_skipped_with_a_warning(heading):
    assert doubted(f"{heading!r} is unknown", DESK.format(heading)).utilization == pytest.approx([0.5])


@pytest.mark.parametrize(
    "heading",
    [
        *("Severs", "MTFB", "Bufer", "Prodcut", "Part code", "recepton", "Servers on duty", "Staffing level", "CV"),
        *("Lot size", "Set-up", "Changeover (h)", "Priority code", "Uptime %", "Capacity", "Cycle time", "Walk (min)"),
        *("Arrival type", "Waiting spaces", "Scrap", "Waiting area", "Buffer area", "Tellers", "Cashiers on duty"),
        *("Technicians", "Bays", "Visits", "C/O", "No-show %", "Setup time (not in cost)", "Batch size (price break)"),
        *("Batch size for price break", "Budget headcount", "People"),
    ],
)
def test_a_column_that_may_matter_is_refused_until_it_is_ignored(heading):
    with pytest.raises(InputError, match="--ignore"):
        model(DESK.format(heading))
    assert model(DESK.format(heading), ignore=[heading.upper()]).utilization == pytest.approx([0.5])


def test_ignore_on_every_way_in(tmp_path):
    (path := tmp_path / "desk.csv").write_text(DESK.format("Servers"))
    (tmp_path / "sweep.toml").write_text('model = "desk.csv"\nignore = ["servers"]\n')
    (tmp_path / "plain.toml").write_text('model = "desk.csv"\n')
    options = arguments.parser().parse_args(["sample", "--ignore", "Servers", str(path)])
    models = [
        load(path, ignore="Servers"),
        Network.from_dataframe(pd.read_csv(path, sep=";"), ignore=["Servers"]),
        read_sweep(tmp_path / "sweep.toml")["build"](),
        read_sweep(tmp_path / "plain.toml", ignore=["Servers"])["build"](),
        commands._model(options),
    ]
    assert [found.servers for found in models] == [(1,)] * 5
    assert check(path, ignore=["Servers"]).table()[0]["servers"] == 1
    with pytest.warns(InputWarning, match="no column 'Severs' to ignore. Did you mean 'Servers'"):
        assert load(path, ignore="Severs").servers == (3,)


def test_home_and_its_like_are_exits_unless_they_may_be_a_station():
    head = "Ward;Arrival rate;Service time;"
    in_cells = head + "Routes\nacute;1;0.5;rehab: 0.2, Home: 0.7, Died: 0.1\nrehab;0;1;Home\n"
    in_columns = head + "rehab;Home;Died\nacute;1;0.5;0.2;0.7;0.1\nrehab;0;1;;1;\n"
    for text in (in_cells, in_columns):
        assert doubted('"Home" is no station', text).utilization == pytest.approx([0.5, 0.2])
    with pytest.warns(InputWarning, match="taken to leave"):
        assert Network(1, {"a": 0.5}, {"a": {"a": 0.2, "Done": 0.5, "Lost": 0.3}}).throughput == pytest.approx([1.25])
    assert model(head + "Routes\nacute;1;0.5;Home\nhome;0;0.1;\n").utilization == pytest.approx([0.5, 0.1])
    with pytest.raises(InputError, match="Did you mean 'discharges'.*write \"exit\""):
        model(head + "Routes\nacute;1;0.5;discharge\ndischarges;0;0.1;\n")


def test_a_step_has_a_number_and_a_name():
    head = "Part;Operation;Op no;Machine;Arrival rate;Service time;Rework;Rework to;Routes\n"
    rows = "pin;test;30;bench;;0.1;0.5;{};\npin;test;10;bench;1;0.1;;;20\npin;grind;20;wheel;;0.1;;;\n"
    for back in ("20", "Grind"):
        shop = model(head + rows.format(back))
        assert shop.step_names == ("pin: test (10)", "pin: grind", "pin: test (30)")
        assert shop.step_throughput == pytest.approx([1, 2, 2])
    with pytest.raises(InputError, match="could be the step"):
        model(head + rows.format("test"))
    with pytest.raises(InputError, match="'Step' and 'Operation' both give the step"):
        model("Part;Step;Operation;Machine;Arrival rate;Service time\npin;first;grind;wheel;1;0.1\n")


def test_a_line_with_no_routes_is_told_how_to_say_its_order():
    text = "Station;Arrival rate;Service time\nwash;1;0.5\ndry;;0.4\nfold;;0.3\n"
    line = doubted('"dry" in the row of "wash", "fold" in the row of "dry"', text)
    assert line.replace(arrival_rate={"wash": 1.5}).notes == line.notes
    (note,) = line.replace(routing={"wash": "dry"}).notes
    assert note.startswith('No job reaches "fold", so')
    assert line.replace(routing={"wash": "dry", "dry": "fold"}).notes == ()


def test_models_made_in_python_warn_of_idle_stations_once_and_not_when_traced():
    def build(rate):
        return Network({"a": rate}, {"a": 0.5, "b": 0.5})

    with pytest.warns(InputWarning, match='No job reaches "b"') as caught:
        assert all(build(rate).notes for rate in (0.5, 1.0, 1.5))
    assert len(caught) == 1
    assert jax.eval_shape(lambda rate: build(rate).mean_service_time, 1.0).shape == (2,)
    products = [{"name": "pin", "arrival_rate": 1, "steps": [{"station": "saw", "mean_service_time": 0.5}]}]
    with pytest.warns(InputWarning, match='No job reaches "oven"'):
        shop = Shop(["saw", "oven"], products)
    assert shop.replace(arrival_rate=0.5).notes == shop.notes == shop.merged().notes[:1]


@pytest.mark.parametrize("cell", ["Saw 1, Saw 2", "saw1/saw2", "Saw 1 or 2", "Saw 2 & oven", "Saw 3|Saw 4"])
def test_a_cell_that_lists_machines(cell):
    shop = doubted(f'"{cell}" lists several', shop_of("Saw 1", "Saw 2", "oven", cell))
    assert shop.replace(arrival_rate=0.5).notes == shop.notes


def test_names_that_are_only_alike_raise_no_doubt():
    names = ("Saw 1", "Saw 1", "Saw 2", "Bay A", "Bay A", "Bay B", "picking", "packing", "M/M/1", "cut, rough", "cut")
    assert model(shop_of(*names)).notes == ()


def test_a_name_one_slip_from_another():
    listing = "Station;Machines\nsaw;2\nkiln;1\n"
    doubted('"swa" (line 4) is one slip away from "saw"', shop_of("saw", "kiln", "swa"), listing)
    doubted('If they are the same, write "grinder"', shop_of("grindr", "grinder", "grinder"))
    assert model(shop_of("grindr", "grinder", "grinder"), "Station;Machines\ngrindr;1\ngrinder;1\n").notes == ()
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="line 3.*Did you mean 'gear'"):
        model(shop_of("saw") + "gaer;kiln;;0.1\n")


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize(
    ("meant", "slip"),
    [("CNC 1", "CNC-1"), ("CNC 1", "CNC 01"), ("CNC 2", "cnc-002"), ("lathe", "lahte"), ("lathe", "lathr")],
)
def test_a_slip_in_any_number_of_rows(meant, slip, rows):
    assert len(doubted(f'"{slip}" (line 3) is one slip away from "{meant}"', shop_of(*[meant, slip] * rows)).notes) == 1


@pytest.mark.parametrize("rows", [1, 2])
def test_other_words_numbers_and_sums_raise_no_doubt(rows):
    names = ("picking", "packing", "drill", "grill", "Bay I", "Bay L", "CNC 1", "CNC 10", "=1+1", "=3+4")
    assert model(shop_of(*names * rows)).notes == ()


def test_an_exit_beside_a_station_with_a_like_name():
    text = "Station;Arrival rate;Service time;Routes\ncut;1;0.5;{}\n{};1;0.1;\n"
    for way_out, station in [("Ship", "Shipping"), ("Finished", "Finishing"), ("Discharge", "Discharge lounge")]:
        doubted(f'Did you mean "{station}"?', text.format(way_out, station))
    doubted('leave. Write "exit"', text.format("End", "Endoscopy"))
    with pytest.raises(InputError, match="Did you mean 'Hone'"):
        model(text.format("Home", "Hone"))


def test_a_column_of_text_is_skipped_unless_it_may_be_part_of_the_model():
    text = DESK.replace(";3", ";{}")
    for heading, cell in [("Operator", "Bob"), ("Line", "L1"), ("Time zone", "CET"), ("Waiting area", "Lobby")]:
        doubted(f"{heading!r} is unknown", text.format(heading, cell))
    refused = [("Priority", "high"), ("Prodcut", "gear"), ("Severs", "inf"), ("Walk time", "about 5")]
    for heading, cell in [*refused, ("Service law", "gamma"), ("Successor", "desk"), ("Breakdowns", "yes")]:
        with pytest.raises(InputError, match="--ignore"):
            model(text.format(heading, cell))


def test_a_waiting_room_is_a_buffer():
    with warnings.catch_warnings(action="ignore"):
        assert model(DESK.format("Waiting room")).buffer == pytest.approx([3])


def test_a_share_that_leaves_beside_full_routes_names_its_column():
    text = "Station;Arrival rate;Service time;Routes;Reject %\na;1;0.5;b;5\nb;0;0.5;;2\n"
    message = r"column 'Reject %' was read as a share.*ignore=\['Reject %'\]"
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match=message):
        model(text)
    assert model(text, ignore="Reject %").throughput == pytest.approx([1, 1])


def test_a_table_in_a_code_fence():
    assert model(f"```csv\n{DESK.format('Servers')}```\n").servers == (3,)
