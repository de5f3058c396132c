from datetime import datetime

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gpytorch_localgrid.io.tables import open_table, typed_writing, write_table, writing

from .reading import cells, numbers
from .test_typed import parquet, workbook

QUERY = 'id,note,x,n\n007,=1+1,1.5,3\n12,"a\nb\x1b _x0041_",-2,\n'


@pytest.fixture
def answer(tmp_path):
    """Adds a column of means to a table, as `localgrid predict` does."""

    def answer(table, name="out.csv"):
        write_table(tmp_path / name, [*table.columns, "mean"], ([*row, -0.25] for row in cells(table)), like=table)
        return tmp_path / name

    return answer


def test_text_that_a_spreadsheet_would_run_stays_text(tmp_path):
    rows = [["=1+1", -2.5], ["-3e2", "@SUM(A1)"], ["007", "-"], ["\t+A1", None], ["-1+2", "-1.234,5"]]
    write_table(tmp_path / "out.csv", ["=a", "b"], rows)
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "'=a,b", "'=1+1,-2.5", "-3e2,'@SUM(A1)", "007,-", "'\t+A1,", "'-1+2,\"-1.234,5\"",
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("query", "name", "expected"),
    [
        ("a,x\nb,1.5\n", "out.csv", "a,x,mean\nb,1.5,-0.25\n"),
        ("a x\nb 1.5\n", "out.csv", "a,x,mean\nb,1.5,-0.25\n"),
        ("a,x\nb,1.5\n", "out.TSV", "a\tx\tmean\nb\t1.5\t-0.25\n"),
        ("a;x\nb;-1,5\n", "out.csv", "a;x;mean\nb;-1,5;-0,25\n"),
        ("a;x\nb;1\n", "out.csv", "a;x;mean\nb;1;-0,25\n"),
        ("a\tx\nb\t1,5\n", "out.csv", "a;x;mean\nb;1,5;-0,25\n"),
        ('a,x\nb,"1,5"\n', "out.csv", 'a,x,mean\nb,"1,5","-0,25"\n'),
        ("sep=;\na;x\nb;1.5\n", "out.csv", "sep=;\na;x;mean\nb;1.5;-0.25\n"),
    ],
)
def test_the_answer_is_written_as_the_query_was(saved, answer, query, name, expected):
    assert answer(saved(query), name).read_text() == expected


def test_other_scripts_get_the_mark_that_excel_needs_and_pandas_drops(saved, answer):
    path = answer(saved("site,x\nKöln 点,1\n".encode("utf-16")))
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    assert pd.read_csv(path).to_dict("list") == {"site": ["Köln 点"], "x": [1], "mean": [-0.25]}


@pytest.mark.parametrize(("text", "encoding"), [("Köln", "cp1252"), ("Омск", "cp1251"), ("東京、表", "shift_jis")])
@pytest.mark.parametrize("rows_before", [0, 1100], ids=["early", "late"])
def test_text_in_an_unknown_code_page_keeps_its_bytes(saved, answer, text, encoding, rows_before):
    query = ("site,x\n" + f"{'a' * 1000},1\n" * rows_before + f"{text},2\n").encode(encoding)
    written = answer(table := saved(query)).read_bytes()
    assert (written[:4], written.splitlines()[-1].decode(encoding)) == (b"site", f"{text},2,-0.25")
    with pytest.raises(ValueError, match=r"not UTF-8.*--encoding"):
        answer(table, "out.xlsx")
    assert pd.read_parquet(answer(saved(query, encoding=encoding), "out.parquet")).site.iloc[-1] == text


@pytest.mark.parametrize("name", ["a.csv.gz", "a.tsv.bz2", "a.csv.xz", "a.csv.zst", "a.zip", "a.xlsx", "a.parquet"])
def test_what_is_written_reads_back(saved, answer, name):
    table = open_table(path := answer(saved(QUERY), name))
    assert not path.read_bytes().startswith(b"id")
    assert numbers(table, ["x", "mean"]) == [[1.5, -0.25], [-2, -0.25]]
    assert (cells(table)[0][0], cells(table)[1][1]) == ("007", "a\nb\x1b _x0041_")


def test_a_workbook_has_text_as_text_and_numbers_as_numbers(saved, answer):
    row = openpyxl.load_workbook(answer(saved(QUERY), "out.xlsx")).active[2]
    assert [(cell.value, cell.data_type) for cell in row] == [
        ("007", "s"), ("=1+1", "s"), (1.5, "n"), (3, "n"), (-0.25, "n"),
    ]  # fmt: skip
    own = ["12", 3, datetime(2024, 3, 17, 12), True]
    written = answer(saved(workbook(a=[["a", "x", "t", "b"], own, [4, 5.5]])), "out.xlsx")
    assert cells(open_table(written)) == [[*own, -0.25], [4, 5.5, "", "", -0.25]]


def test_parquet_keeps_or_finds_the_types(saved, answer):
    types = pq.read_schema(answer(saved(QUERY), "out.parquet")).types
    assert types == [pa.string(), pa.string(), pa.float64(), pa.int64(), pa.float64()]
    own = pa.table({"id": [2**62 + 1, None], "a": ["", None], "t": pa.array([1, 2], pa.timestamp("ns", "UTC"))})
    table = saved(parquet(own))
    assert pq.read_table(answer(table, "out.parquet")).drop_columns("mean") == own
    assert cells(open_table(answer(table, "out.xlsx")))[0][0] == str(2**62 + 1)
    mixed = saved(workbook(a=[["a", "t"], [1, datetime(2024, 3, 17)], ["b", None]]))
    assert pq.read_table(answer(mixed, "out.parquet")).to_pydict() == {
        "a": ["1", "b"], "t": [datetime(2024, 3, 17), None], "mean": [-0.25, -0.25],
    }  # fmt: skip


@pytest.mark.parametrize("name", ["out.xlsx", "out.parquet"])
@pytest.mark.parametrize(
    ("column", "given", "written"),
    [
        ("a", ["1.1", "1.10"], ["1.1", "1.10"]),
        ("Pt", ["1.10", "1.11"], ["1.10", "1.11"]),
        ("a", ["NA", "1", "-"], ["NA", "1", "-"]),
        ("a", ["1.10", "1.11"], [1.1, 1.11]),
        ("a", ["2.0", "NA", "1.25"], [2, None, 1.25]),
    ],
)
def test_labels_stay_text_and_measurements_become_numbers(saved, answer, name, column, given, written):
    path = answer(saved(f"x,{column}\n" + "".join(f"1,{cell}\n" for cell in given)), name)
    assert [row[1] or None for row in cells(open_table(path))] == written


def test_positions_are_numbers_however_they_are_spelled(saved, tmp_path):
    table = saved("x,y\n1.1,NA\n1.10,2\n")
    write_table(tmp_path / "out.parquet", table.columns, cells(table), table, numeric=[0, 1])
    assert pq.read_table(tmp_path / "out.parquet").to_pydict() == {"x": [1.1, 1.1], "y": [None, 2]}


def test_parquet_gets_distinct_names(saved, answer):
    path = answer(table := saved("x,a,a,a_2\n1,b,c,d\n"), "out.parquet")
    assert pd.read_parquet(path).iloc[0].to_dict() == {"x": 1, "a": "b", "a_3": "c", "a_2": "d", "mean": -0.25}
    assert "written as 'a_3'" in table.notes[-1]


def test_the_types_of_answers_wait_for_the_first(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_BATCH_ROWS", 1)
    write_table(tmp_path / "out.parquet", ["state", "p"], [[None, None], ["free", None], ["free", 0.5]])
    assert pq.read_schema(tmp_path / "out.parquet").types == [pa.string(), pa.float64()]


@pytest.mark.parametrize(
    ("name", "rows", "message"),
    [
        ("out.xlsx", [[1.0]] * 3, "at most 2 rows"),
        ("out.xlsx", [["a" * 40_000]], "32,767 characters"),
        ("out.xls", [[1.0]], r"End its name in \.csv"),
    ],
)
def test_what_does_not_fit_is_refused_and_the_old_file_stays(tmp_path, monkeypatch, name, rows, message):
    monkeypatch.setattr(typed_writing, "SHEET_ROWS", 3)
    (tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match=message):
        write_table(tmp_path / name, ["x"], rows)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
