import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pytest

from jaxrbm import InputError, InputWarning, Network, Shop, load, save
from jaxrbm.cli.main import main
from jaxrbm.files import workbooks

STATIONS = [
    ["Our shop"],
    [],
    ["Station", "Arrivals per hour", "Service time (min)"],
    ["cut", 6, 5],
    ["paint", None, 10],
]


def book(folder, **sheets):
    made = openpyxl.Workbook()
    made.remove(made.active)
    for title, rows in sheets.items():
        sheet = made.create_sheet(title)
        for row in rows:
            sheet.append(row)
    made.save(folder / "net.xlsx")
    return folder / "net.xlsx"


def test_stations_a_labelled_matrix_and_a_sheet_of_prose(tmp_path):
    matrix = [["from", "Exit", "paint", "cut"], ["paint", 1], ["cut", 0.3, 0.7]]
    with pytest.warns(InputWarning, match="About"):
        net = load(book(tmp_path, About=[["Counted in May"]], Routes=matrix, Stations=STATIONS))
    np.testing.assert_allclose(net.utilization, [0.5, 0.7])
    assert net.time_unit == "minute"


def test_a_cell_that_is_a_time(tmp_path):
    rows = [["name", "Arrivals per hour", "Service time"], [7, 12, datetime.time(0, 4)]]
    net = load(book(tmp_path, Sheet=rows))
    assert net.names == ("7",) and net.utilization[0] == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"S": [*STATIONS, ["pack", None, "=2*3"]]}, "cell C6 is a formula"),
        ({"S": STATIONS, "Other": [["x", 1.5]]}, '"Other" has numbers'),
        ({"S": STATIONS, "Copy": [*STATIONS[:-1], ["paint", None, 12]]}, 'sheet "Copy", cell C5 has 12'),
        ({"S": [*STATIONS, ["pack", None, "#DIV/0!"]]}, "cell C6 holds the error value"),
    ],
)
def test_doubtful_workbooks_are_refused(tmp_path, sheets, message):
    with pytest.raises(InputError, match=message):
        load(book(tmp_path, **sheets))


def test_the_limits_hold_before_anything_is_unpacked(tmp_path):
    path = book(tmp_path, S=STATIONS)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(workbooks.MOST_UNPACKED))
    with pytest.raises(InputError, match="over the limit"):
        load(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="not a readable"):
        load(path)


def test_text_stays_text(tmp_path):
    names = ("=1+1", "007", "#N/A")
    save(Network(0.5, 1.0, names=names), tmp_path / "net.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "net.xlsx").active["A"]
    assert {cell.data_type for cell in cells} == {"s"} and load(tmp_path / "net.xlsx").names == names


def test_a_product_and_a_station_in_another_case_are_the_same(tmp_path):
    steps = [["Product", "Station", "Service time"], ["gate", "saw", 1], ["GATE", "Saw", 2]]
    shop = load(book(tmp_path, Steps=steps, Products=[["Product", "Arrival rate"], ["Gate", 0.1]]))
    np.testing.assert_allclose(shop.utilization, [0.3])


def edited(folder, change, **sheets):
    path = book(folder, **sheets or {"Stations": STATIONS[2:]})
    made = openpyxl.load_workbook(path)
    change(made)
    made.save(path)
    return path


def test_two_values_for_one_field_are_refused_with_both_cells(tmp_path):
    first, second = [["Station", "Servers"], ["cut", 2]], [["Machines", "Station"], [1, "paint"], [3, "Cut"]]
    with pytest.raises(InputError, match='sheet "One", cell B2 has 2 and sheet "Two", cell A3 has 3'):
        load(book(tmp_path, Stations=STATIONS[2:], One=first, Two=second))


def test_what_is_hidden_is_read_with_a_note_and_a_very_hidden_sheet_is_not(tmp_path):
    def hide(made):
        made["Stations"].row_dimensions[3].hidden = made["Stations"].column_dimensions["B"].hidden = True
        made["More"].sheet_state, made["Lists"].sheet_state = "hidden", "veryHidden"

    path = edited(
        tmp_path,
        hide,
        Stations=[*STATIONS[2:4], ["paint", None, 8]],
        More=[["Station", "Next"], ["cut", "paint"]],
        Lists=[[1]],
    )
    with pytest.warns(InputWarning) as notes:
        np.testing.assert_allclose(load(path).throughput, [0.1, 0.1])
    text = " ".join(str(note.message) for note in notes)
    assert all(part in text for part in ("row 3", "column B", '"More" is hidden', '"Lists" is very hidden'))


@pytest.mark.parametrize(
    ("value", "shown", "message"),
    [
        ("#DIV/0!", "General", "cell C2 holds the error value #DIV/0!"),
        (datetime.time(4, 30), "h:mm", "cell C2: 4:30 .* 270 minutes.* 4.5 minutes"),
        (datetime.time(4, 30), "mm:ss", "hides the hours"),
        (datetime.timedelta(hours=25, minutes=30), "[h]:mm:ss", "25.5 minutes"),
    ],
)
def test_a_cell_without_one_reading_is_refused(tmp_path, value, shown, message):
    def change(made):
        made.active["C2"], made.active["C2"].number_format = value, shown

    with pytest.raises(InputError, match=message):
        load(edited(tmp_path, change))


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).replace(old, new) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"<v>6</v>", b"<f>2*3</f><v>0</v>", "cell B2 is a formula with no stored value"),
        (b"</sheetData>", b'</sheetData><mergeCells><mergeCell ref="A1:XFD1048576"/></mergeCells>', "merged cells"),
        (b"schemas.openxmlformats.org/officeDocument/2006", b"purl.oclc.org/ooxml/officeDocument", "Strict Open XML"),
    ],
)
def test_what_other_writers_leave_is_refused_with_its_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load(rewritten(book(tmp_path, Stations=STATIONS[2:]), old, new))


def test_a_heading_may_be_merged_over_its_units_and_over_two_columns(tmp_path):
    rows = [
        ["Ward", None, "Admissions per day", "Length of stay", "Beds"],
        [None, None, None, "days"],
        ["beds", None, 8, 3, 40],
    ]

    def merge(made):
        for block in ("A1:B2", "C1:C2", "E1:E2", "A3:B3"):
            made.active.merge_cells(block)

    assert load(edited(tmp_path, merge, Wards=rows)).utilization == pytest.approx([0.6])


def test_a_shop_that_branches_survives_a_table_and_check_says_where_it_is_from(tmp_path, capsys):
    steps = [{"station": name, "mean_service_time": 0.5} for name in ("triage", "resus", "exam")]
    steps[0]["routes"], steps[1]["routes"] = {"2": 0.2, "3": 0.8}, {}
    save(Shop(products=[{"name": "patient", "arrival_rate": 1, "steps": steps}]), path := tmp_path / "shop.xlsx")
    np.testing.assert_allclose(load(path).utilization, [0.5, 0.1, 0.4], rtol=1e-6)
    assert main(["check", str(path)]) == 0
    assert re.search(r'resus +1 +0.1 +sheet "Steps", row 3', capsys.readouterr().out)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Queue,Calls per half hour,AHT (s),Agents\nsales,100,180,14", 5 / 7),
        ("Station,Arrivals per hour,Service time (mm:ss)\nphones,10,0.003125", "4.5 minutes"),
        ("Desk,Folk\na,1", "'Desk', 'Folk'.*known headings include Station"),
    ],
)
def test_the_words_of_a_call_centre(tmp_path, text, expected):
    (path := tmp_path / "net.csv").write_text(text)
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            load(path)
    else:
        assert load(path).utilization == pytest.approx([expected])


def with_format(folder, value, shown):
    """A station whose service time in minutes has this format, or the built-in one of this number."""

    def change(made):
        made.active["C2"] = value
        made.active["C2"].number_format = shown if isinstance(shown, str) else "0.00"

    path = edited(folder, change, Stations=STATIONS[2:4])
    return path if isinstance(shown, str) else rewritten(path, b'numFmtId="2"', b'numFmtId="%d"' % shown)


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        *((3 / 1440, built_in) for built_in in (21, 32, 33, 34, 35, 45, 47, 52, 53, 55, 56, 76, 78, 79, 80)),
        (3 / 1440, '[<=0]"none";[mm]:ss'),
        (3 / 1440, '[>=1]0" days";[<0]0;[Magenta]h:mm:ss'),
        (3 / 1440, '[<0.01]"short";[h]:mm:ss'),
        (3 / 1440, r"mm\:ss"),
        (0.05, '[=0]0;0.00" h"'),
        (180, '[<1]mm:ss;0" s"'),
        (180_000, '0.0," s"'),
        (3, '0" a; m"'),
        (3, "0.0_%"),
    ],
)
def test_the_section_of_a_format_that_shows_a_number_gives_its_meaning(tmp_path, value, shown):
    assert load(with_format(tmp_path, value, shown)).utilization == pytest.approx([0.3])


@pytest.mark.parametrize(
    ("value", "shown", "message"), [(3.5 / 24, 32, "ambiguous"), (3, 33, "hides whole days"), (3, 31, "as a date")]
)
def test_a_built_in_format_that_hides_the_meaning_is_refused(tmp_path, value, shown, message):
    with pytest.raises(InputError, match=message):
        load(with_format(tmp_path, value, shown))


def test_escaped_characters_are_read_and_a_name_that_looks_like_one_is_kept(tmp_path):
    rows = [
        ["Station", "Arrival_x0020_rate", "Service_x000D_\ntime", "Next"],
        ["bay_x005F_x0041_", 1, 0.5, "dry_x0020_off: 0.5_x000D_\nexit: 0.5"],
        ["dry off_x000D_", 0, 0.5],
    ]
    net = load(book(tmp_path, Stations=rows))
    assert net.names == ("bay_x0041_", "dry off") and net.utilization == pytest.approx([0.5, 0.25])
    save(net, tmp_path / "again.xlsx")
    assert load(tmp_path / "again.xlsx").names == net.names


def test_a_shared_text_that_looks_like_an_escape_is_kept(tmp_path):
    """Excel keeps its texts in a part of their own, which openpyxl reads by other rules."""
    path = book(tmp_path, Stations=STATIONS[2:4])
    schemas = "http://schemas.openxmlformats.org"
    link = f'<Relationship Id="t" Type="{schemas}/officeDocument/2006/relationships/sharedStrings" Target="/t.xml"/>'
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    rewritten(path, b't="inlineStr"><is><t>cut</t></is>', b't="s"><v>0</v>')
    rewritten(path, b"</Relationships>", f"{link}</Relationships>".encode())
    rewritten(path, b"</Types>", f'<Override PartName="/t.xml" ContentType="{kind}"/></Types>'.encode())
    with zipfile.ZipFile(path, "a") as archive:
        text = "<si><t>bay_x005F_x0041__x0042_</t></si>"
        archive.writestr("t.xml", f'<sst xmlns="{schemas}/spreadsheetml/2006/main">{text}</sst>')
    assert load(path).names == ("bay_x0041_B",)
