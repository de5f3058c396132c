import math
from datetime import UTC, datetime

import pytest

from .reading import numbers


def column(table, name="x", **settings):
    return [value for [value] in numbers(table, [name], **settings)]


def listed(cells, separator=";"):
    return f"site{separator}x\n" + "".join(f"a{separator}{cell}\n" for cell in cells)


def utc(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (listed(["1,5", "1,234", "1.234", "1.234.567,8"]), [1.5, 1.234, 1234, 1234567.8]),
        (listed(["1.5", "1.234", "1,234", "12,34,567"]), [1.5, 1.234, 1234, 1234567]),
        (listed(["1 234,5", "1\u00a0234,5", "1\u202f234"]), [1234.5, 1234.5, 1234]),
        (listed(["1'234.5", "\u22122", "1.5D+02", "1e\u22122", "+.5"]), [1234.5, -2, 150, 0.01, 0.5]),
        (listed(['"1,5"', '"-2,25"', "3"], ","), [1.5, -2.25, 3]),
        (listed(['"1,234.5"', '"2,000"'], ","), [1234.5, 2000]),
        (listed(["1,234", "2,345"]), [1.234, 2.345]),
        (listed(["1.234", "0.345"]), [1.234, 0.345]),
        *((listed(["1.234", "2.345"], separator), [1.234, 2.345]) for separator in ",\t |"),
        ("x\n1,5\n2\n3,25\n", [1.5, 2, 3.25]),
        ("x;y\n1.234;0,5\n987;1\n", [1234, 987]),
        ("x;y\n1.234;0.5\n", [1.234]),
        ("x;y\n52.1234;0,5\n", [52.1234]),
        (listed(["True", "FALSE", "yes", "0"]), [1, 0, 1, 0]),
    ],
)
def test_spellings_of_numbers(saved, content, expected):
    assert column(saved(content)) == expected


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [
        (listed(["1.234", "2.345"]), 1.234, 1234),
        (listed(['"1,234"', "5"], ","), 1234, 1.234),
        (listed(["1,234", "2,345"], "\t"), 1234, 1.234),
        (listed(["1.234", "987"], "\t"), 1.234, 1234),
        (listed(["1,234", "987"]), 1234, 1.234),
        ("x;y\n52.123;0,5\n52.124;1,5\n", 52.123, 52123),
    ],
)
def test_an_ambiguous_number_asks_for_the_option(saved, content, point, comma):
    with pytest.raises(ValueError, match=r"line 2.*column 'x': '\d+[.,]\d+' could be .* or \d+\. Pass --decimal"):
        column(saved(content))
    assert [column(saved(content, decimal=mark))[0] for mark in ".,"] == [point, comma]


def test_the_first_rows_decide_the_decimal_mark_for_every_part(saved, small_pieces):
    assert column(saved(listed(["0,5"] * 9 + ["1.234"] * 9)))[-1] == 1234
    with pytest.raises(ValueError, match=r"line 11 .*'1.5' has a decimal point, but .* commas.*--decimal point"):
        column(saved(listed(["0,5"] * 9 + ["1.5"] * 9)))


def test_decimal_commas_are_noted_where_there_are_any(saved):
    tables = (saved(listed([cell])) for cell in ("1,234", "1"))
    assert [(column(table), len(table.notes)) for table in tables] == [([1.234], 1), ([1], 0)]


def test_missing_values(saved, small_pieces):
    content = listed(["1,5", "", "NA", " n/a", "#DIV/0!", "-", "NULL", "3,4e38", "-999,90", "ERR", "2"])
    values = column(saved(content, missing=("-999.9", "err")), skip_invalid=True)
    assert (values[0], values[-1], sum(map(math.isnan, values))) == (1.5, 2, 9)
    with pytest.raises(ValueError, match="line 3, column 'x': a value is missing"):
        column(saved(listed([1, -9999]), missing=("-9999",)))


def test_a_noise_must_be_positive(saved):
    table = saved(listed([1, 0]))
    with pytest.raises(ValueError, match=r"line 3.*'0' is not a positive number"):
        table.numbers(next(table.chunks()), ["x"], False, positive="x")


@pytest.mark.parametrize(
    ("cells", "noted"), [([3, -9999, 80], True), ([-9999, -9990, 0], False), ([-999, -5e3], False)]
)
def test_an_evident_marker_is_pointed_out(saved, cells, noted):
    assert column(table := saved(listed(cells))) == cells
    assert any("--missing=-9999" in note for note in table.notes) == noted


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("t,z\n2024-01-01,1\n", ["t", "z"]),
        ("t,x,y,z,ok\n2024-01-01,1,2,3,true\n", ["x", "y", "z"]),
        ("x,y,wall\n1,2,True\n", ["x", "y", "wall"]),
        ("x,y,z,occupied\n1,2,3,True\n", ["x", "y", "z", "occupied"]),
        ("t,value,valid\n1,2,True\n", ["t", "value"]),
    ],
)
def test_dates_and_truth_values_get_a_role_only_where_one_is_open(saved, content, names):
    assert saved(content).numeric_columns() == names


@pytest.mark.parametrize(
    "cell",
    [
        "2024-03-17", "2024/3/17", "17/03/2024", "3/17/2024", "3/17/24", "17.03.2024", "17.3.24", "17 Mar 2024",
        "17-MAR-24", "March 17, 2024", "17th March 2024", "2024-Mar-17", "17Mar2024", "20240317T000000Z",
        "2024-03-17T01:00:00+01:00", "2024-03-16 19:00 -0500", "2024-03-17 05:30:00 UTC+5:30", "2024-03-16 24:00",
        "3/17/2024 12:00:00 AM", "Sun, 17 Mar 2024 00:00:00 GMT", "2024-03-17T00:00:00.000000000Z",
    ],
)  # fmt: skip
def test_spellings_of_a_date(saved, cell):
    table = saved(listed([cell]))
    assert (table.is_date("x"), table.is_date("site"), column(table)) == (True, False, [utc(2024, 3, 17)])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (listed(["1969-12-31 23:59:59,25", "1/1/1970 1:02 pm"]), [-0.75, 46920]),
        (listed(["2024-03", "Apr 2024"]), [utc(2024, 3, 1), utc(2024, 4, 1)]),
        (listed(["01.02.2024"]), [utc(2024, 2, 1)]),
        ("x\n2024-03-17 10:00\n", [utc(2024, 3, 17, 10)]),
        ("x,Time,z\n2024-03-17,10:30,1\n", [utc(2024, 3, 17, 10, 30)]),
        ("x,sunrise,z\n2024-03-17,06:30,1\n", [utc(2024, 3, 17)]),
    ],
)
def test_times(saved, content, expected):
    assert column(saved(content)) == expected


def test_numbers_in_a_column_named_date(saved):
    assert column(saved("date,z\n20240317,1\n"), "date") == [utc(2024, 3, 17)]
    assert column(saved("x,z\n20240317,1\n")) == [20240317]
    assert column(table := saved("date,z\n45368,1\n"), "date") == [45368]
    assert "spreadsheet's day counts" in table.notes[0]


def test_a_date_and_a_time_between_spaces_stay_together(saved):
    table = saved("t z\n2024-03-17 10:30:00 1.5\n2024-03-17 10:31:00 2.5\n")
    assert numbers(table, ["t", "z"]) == [[utc(2024, 3, 17, 10, 30), 1.5], [utc(2024, 3, 17, 10, 31), 2.5]]


def test_a_later_date_settles_the_order_for_every_part(saved, small_pieces):
    early = ["01/02/2024"] * 12
    assert column(saved(listed([*early, "13/02/2024"])))[0] == utc(2024, 2, 1)
    assert column(saved(listed([*early, "02/13/2024"])))[0] == utc(2024, 1, 2)
    assert column(saved(listed(early), date_order="mdy"))[0] == utc(2024, 1, 2)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024"], "line 2.*ambiguous.*--date-order dmy for 2024-02-01, or --date-order mdy for 2024-01-02"),
        (["17/03/24"], "--date-order ymd for 2017-03-24"),
        (["2024-01-01", "01/02/2024"], "line 3.*ambiguous"),
        (["13/02/2024", "02/13/2024"], "line 3.*no date in the order dmy"),
        (["2024-02-28", "2024-02-30"], "line 3.*not a day of the calendar"),
        (["2024-02-28 25:00"], "not a time of day"),
        (["2024-02-28", "2024-02-29", "45352"], "line 4.*is not a date"),
        (["2024-02-28 10:00 IST"], "zone IST.*offset"),
        (["2024-02-28 10:00+02:00", "2024-02-28 11:00"], "line 3.*no time zone"),
        (["10:00:00"], "time with no date"),
    ],
)
def test_faulty_dates(saved, cells, message):
    with pytest.raises(ValueError, match=message):
        column(saved(listed(cells)))


def test_labels_are_text(saved):
    table = saved(listed(["1700000000000000001", "1700000000000000002 ", "NA"]))
    chunk = next(table.chunks())
    assert table.labels(chunk, "x", True).tolist() == ["1700000000000000001", "1700000000000000002", ""]
    with pytest.raises(ValueError, match=r"line 4.*no label"):
        table.labels(chunk, "x", False)
