import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

import memkern
from memkern import InputError
from memkern.data import limits
from memkern.errors import DataWarning

ROWS = [["t (us)", "Z"], [0, 1], [1.125, 0.5], [2, -0.25]]


@pytest.fixture
def save(tmp_path):
    def save(change=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        if change:
            change(book)
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return save


def as_percent(book):
    for cell in book["data"]["B"]:
        cell.number_format = "0.0%"


def hide(book):
    book["old"].sheet_state = "hidden"


@pytest.mark.parametrize(
    "content",
    [
        {"data": ROWS},
        {"notes": [["fridge", 12], ["qubit", 2]], "data": ROWS, "empty": []},
        {"data": [["Run of Monday"], [], *([None, None, *row] for row in ROWS)]},
        {"data": [*ROWS[:2], [1.125, "0,5", None, "a remark"], ROWS[3], ["Mean", 0.4]]},
        {"data": [["t", "Z"], ["µs", None], *ROWS[1:]]},
        {"data": [list(row) for row in zip(*ROWS, strict=True)]},
        {"data": [[",".join(map(str, row))] for row in ROWS]},
        {"data": [["t_us", "P0 (%)"], [0, 1], [1.125, 0.75], [2, 0.375]], "change": as_percent},
        {"data": [["t_us", "P0 (%)"], [0, 100], [1.125, 75], [2, 37.5]]},
        {"data": ROWS, "old": ROWS, "change": hide},
    ],
)
def test_habits_of_spreadsheets(save, content):
    data = memkern.load(save(**content))
    assert (data.times.tolist(), data.time_unit) == ([0, 1.125, 2], "us")
    assert_allclose(data.bloch[..., 2], [[1, 0.5, -0.25]])


def test_a_sheet_for_each_state(save, qubit):
    tables = [[list("tXYZ"), *np.c_[qubit.times, one].tolist()] for one in qubit.bloch]
    path = save(**dict(zip(("zero", "one", "plus", "plus_i"), tables, strict=True)))
    data = memkern.load(path)
    assert_allclose(data.bloch, qubit.bloch, atol=1e-14)
    assert_allclose(data.initial, qubit.states[:, 0], atol=1e-14)
    assert_allclose(memkern.load(path, variable="plus").bloch, qubit.bloch[2:3], atol=1e-14)


def test_sheets_that_may_be_different_systems(save):
    with pytest.raises(InputError, match="named like different qubits"):
        memkern.load(save(Q1=ROWS, Q2=ROWS))
    with pytest.warns(DataWarning, match="trajectories of one system"):
        assert memkern.load(save(cold=ROWS, warm=ROWS)).labels == ("cold", "warm")


@pytest.mark.parametrize(
    ("cell", "message"),
    [("=B2/2", "row 5.*'Z' has no stored result"), ("#DIV/0!", "row 5.*not a number")],
)
def test_a_cell_without_a_value_is_no_gap(save, cell, message):
    with pytest.raises(InputError, match=message):
        memkern.load(save(data=[*ROWS, [3, cell], [4, 0]]))


@pytest.mark.parametrize(("name", "size"), [("ARRAY_BYTES", 50_000), ("VALUES", 100)])
def test_limits(save, monkeypatch, name, size):
    path = save(data=[ROWS[0], *([n, 0.5] for n in range(1000))])
    monkeypatch.setattr(limits, name, size)
    with pytest.raises(InputError, match=r"unpacks to|more than"):
        memkern.load(path)
