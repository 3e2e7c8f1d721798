import datetime
import zipfile

import numpy as np
import openpyxl
import pytest

from jaxrbm import InputError, InputWarning, Network, load, save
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
        ({"S": STATIONS, "Copy": STATIONS}, "Name the one sheet"),
        ({"S": [*STATIONS, ["pack", None, "#DIV/0!"]]}, "row 6.*not a number"),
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
