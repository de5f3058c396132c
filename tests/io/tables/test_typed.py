import io
import sys
from datetime import UTC, date, datetime, time
from decimal import Decimal

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gpytorch_localgrid.io.tables import write_table

from .reading import numbers

NOON = datetime(2024, 3, 17, 12, tzinfo=UTC).timestamp()


def workbook(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def parquet(columns, **settings):
    pq.write_table(pa.table(columns), file := io.BytesIO(), **settings)
    return file.getvalue()


def test_a_sheet_as_people_lay_it_out(saved):
    table = saved(
        workbook(
            notes=[["Measured by Ann"]],
            data=[
                ["Survey"], [], [None, "Day", "Time", "x", "wet", "remark"], [None, None, None, "m"],
                [None, date(2024, 3, 17), time(12), 1.234, True], [],
                [None, date(2024, 3, 17), time(13), "2,5", False, "typed as text"],
            ],
        )
    )  # fmt: skip
    assert numbers(table, ["day", "x", "wet"]) == [[NOON, 1.234, 1], [NOON + 3600, 2.5, 0]]
    assert (table.empty_rows, "read the sheet 'data'" in table.notes[0]) == (1, True)


def test_several_sheets_of_numbers_need_a_choice(saved):
    content = workbook(north=[["x", "z"], [1, 2]], south=[[None, 3, 4], [None, 5, "#DIV/0!"]])
    with pytest.raises(ValueError, match=r"sheets 'north', 'south'.*--sheet"):
        saved(content)
    with pytest.raises(ValueError, match="no sheet 'east'"):
        saved(content, sheet="east")
    assert numbers(saved(content, sheet="North")) == numbers(saved(content, sheet="1")) == [[1, 2]]
    with pytest.raises(ValueError, match="line 2, column '2': a value is missing"):
        numbers(saved(content, sheet="south"))


def test_a_number_that_a_spreadsheet_made_into_a_date_is_refused(saved):
    with pytest.raises(ValueError, match="line 4, column 'z': '2024-05-01 00:00:00' is not a number"):
        numbers(saved(workbook(a=[["x", "z"], [1, 2], [2, 3], [3, date(2024, 5, 1)]])))


def test_text_among_whole_numbers_can_be_ambiguous(saved):
    with pytest.raises(ValueError, match=r"line 2.*'1.200' could be"):
        numbers(saved(workbook(a=[["x", "z"], [1, "1.200"], [2, 950]])))


def test_the_types_of_parquet(saved):
    noon = pd.Timestamp("2024-03-17 13:00", tz="Europe/Berlin")
    columns = {
        "zoned": pa.array([noon], pa.timestamp("ns", "Europe/Berlin")),
        "naive": pa.array([datetime(2024, 3, 17, 12, 0, 0, 250_000)], pa.timestamp("ms")),
        "day": [date(2024, 3, 17)],
        "date": [20240317],
        "decimal": [Decimal("1.25")],
        "single": pa.array([0.5], pa.float32()),
        "truth": [True],
        "text": ["2.5"],
        "list": [[1, 2]],
    }
    table = saved(parquet(columns))
    expected = [NOON, NOON + 0.25, NOON - 43200, NOON - 43200, 1.25, 0.5, 1, 2.5]
    assert [numbers(table, [name])[0][0] for name in list(columns)[:-1]] == expected
    assert [name for name in columns if table.is_date(name)] == ["zoned", "naive", "day", "date"]


def test_row_groups_are_parts(saved, small_pieces):
    marked = pa.array([0, -999.9, *range(2, 9), None], pa.float32())
    table = saved(parquet({"x": range(10), "z": marked}, row_group_size=2), missing=("-999.9",))
    assert (table.parts(), numbers(table, ["x"])) == ([range(2), range(2, 4), range(4, 5)], [[x] for x in range(10)])
    assert [x for x, z in numbers(table, skip_invalid=True) if z != z] == [1, 9]
    with pytest.raises(ValueError, match="line 10, column 'z': a value is missing"):
        table.numbers(next(table.chunks(table.parts()[-1], ["z"])), ["z"], False)


def test_the_index_that_pandas_stores_gets_no_role(saved):
    pd.DataFrame({"x": [1, 2, 3], "z": [4, 5, 6]}, [7, 3, 9]).to_parquet(file := io.BytesIO())
    assert saved(file.getvalue()).numeric_columns() == ["x", "z"]


@pytest.mark.parametrize("content", [parquet({"x": [1]}), workbook(a=[[1]])], ids=["parquet", "xlsx"])
def test_a_cut_off_file_is_refused(saved, content):
    with pytest.raises(ValueError, match="cut off or damaged"):
        saved(content[:-30])


@pytest.mark.parametrize(("library", "name"), [("pyarrow", "a.parquet"), ("openpyxl", "a.xlsx")])
def test_a_missing_extra_is_named(saved, tmp_path, monkeypatch, library, name):
    write_table(tmp_path / name, ["x"], [[1.0]])
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=r"pip install 'gpytorch_localgrid\[tables\]'"):
        saved((tmp_path / name).read_bytes())
    with pytest.raises(ImportError, match=r"pip install 'gpytorch_localgrid\[tables\]'"):
        write_table(tmp_path / name, ["x"], [[1.0]])
