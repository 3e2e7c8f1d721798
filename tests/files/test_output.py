"""What is written or drawn holds every number and every name, or is refused."""

import io

import numpy as np
import openpyxl
import pytest
from matplotlib.figure import Figure

from jaxrbm import InputError
from jaxrbm.distributions.sample import Sample
from jaxrbm.estimators.result import NUMBERS, Result
from jaxrbm.report.table import Table
from jaxrbm.report.workbook import workbook_bytes
from jaxrbm.sweeps.result import SweepResult

ENDING = {"converged": True, "reason": "", "notes": (), "seconds": 0.0}


def draws(values, names=None):
    return Sample(Y=values, names=names, bias=np.zeros(values.shape[1]), settings={}, **ENDING)


def curves(values, names):
    settings = {"at": [1.0, 2.0], "curves": list(names)}
    return Result(**dict.fromkeys(NUMBERS, values), levels=Table([]), gaussians=0, settings=settings, **ENDING)


def test_stations_of_one_name_each_keep_a_column(tmp_path):
    found = draws(np.array([[1.0, 2.0, 3.0]]), ("bay", "bay", "bay (2)"))
    assert found.to_csv() == "bay,bay (3),bay (2)\n1.0,2.0,3.0\n"
    assert found.to_dataframe().to_numpy().tolist() == [[1, 2, 3]]
    found.to_excel(tmp_path / "draws.xlsx")
    assert list(openpyxl.load_workbook(tmp_path / "draws.xlsx").active.values)[1] == (1, 2, 3)


def test_a_setting_does_not_replace_a_parameter_of_its_name():
    swept = SweepResult(records=[{"plan": 7, "run": 0}], runs=[{"plan": "cpu"}], jobs=1, fingerprint="")
    assert swept.to_csv() == "plan,run_plan\n7,cpu\n"


@pytest.mark.parametrize(("shape", "message"), [((1, 16_385), "16,385 columns"), ((1_048_576, 1), "1,048,577 rows")])
def test_a_sheet_past_the_limits_of_excel_is_refused(tmp_path, shape, message):
    with pytest.raises(InputError, match=f"{message}.*CSV"):
        draws(np.zeros(shape)).to_excel(tmp_path / "draws.xlsx")
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match=message):
        workbook_bytes({"Any": [[0] * shape[1]] * (shape[0] + 1)})


def test_a_cell_is_neither_cut_nor_rounded():
    with pytest.raises(InputError, match="32,768 characters"):
        workbook_bytes({"Any": [["x" * 32_768]]})
    book = openpyxl.load_workbook(io.BytesIO(workbook_bytes({"Any": [[2**62 + 1]]})))
    assert int(book.active["A1"].value) == 2**62 + 1


@pytest.mark.parametrize("make", [draws, curves])
def test_a_legend_shows_every_name_as_text(make):
    found = make(np.arange(8.0).reshape(2, 4), ("$^$", "_spare", "bay", "bay"))
    ax = found.plot(Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$^$", "_spare", "bay", "bay (2)"]
    found.plot(ax).figure.draw_without_rendering()
