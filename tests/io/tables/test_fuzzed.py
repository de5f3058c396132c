import csv
import gzip
import io
from contextlib import contextmanager, suppress

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gpytorch_localgrid.io.tables import open_table, write_table

from .reading import cells, numbers
from .test_text import CLEAN, zipped, zstd
from .test_typed import parquet, workbook

quick = settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
PIECES = [
    *"\n\n\n\r,,,;\t |\"#%-.:e\0\ufeffé", "1", "2.5", "1,234", "x", "NA", "true", "sep=", "//", "(m)", "Total",
    "01/02/2024", "2024-03-17", "10:30", "Mar", "1e999", "1,2,3\n", "4 5 6\n", "x,y,z\n",
]  # fmt: skip
FILES = [
    CLEAN.encode("utf-16"),
    *(pack(CLEAN.encode()) for pack in (gzip.compress, zipped, zstd)),
    parquet({"x": [1.0, 2.0], "a": ["b", "c"]}),
    workbook(a=[["x", "z"], [1, 2]]),
]


@st.composite
def damaged(draw):
    content = bytearray(draw(st.sampled_from(FILES)))
    for place, value in draw(st.lists(st.tuples(st.integers(0, len(content) - 1), st.integers(0, 255)), max_size=3)):
        content[place] = value
    return bytes(content)


@quick
@given(st.binary(max_size=60) | st.lists(st.sampled_from(PIECES), min_size=5, max_size=40).map("".join) | damaged())
def test_any_bytes_give_a_table_or_an_error_that_names_the_file(saved, small_pieces, content):
    message = "survey.csv"
    try:
        table = saved(content)
        for name in table.columns:
            with suppress(ValueError):
                numbers(table, [name], skip_invalid=True)
        numbers(table)
    except ValueError as error:
        message = str(error)
    assert "survey.csv" in message


@contextmanager
def ditto_marks_suspected_in(notes):
    """A note whose later line reads as a whole row cannot be told from two ditto marks, and may be refused."""
    try:
        yield
    except ValueError as error:
        later = [set(note.partition("\n")[2]) for note in notes]
        if "ditto marks" not in str(error) or not any("1" in marks and marks & set(",;\t|") for marks in later):
            raise


@quick
@given(
    rows=st.lists(
        st.tuples(st.floats(-1e20, 1e20), st.text('ab1 ,;|\t"\n#é点', max_size=6), st.integers(-9999, 9999)),
        max_size=12,
    ),
    separator=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    ending=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    top=st.sampled_from(["", "A title\n\n", "# one, two; three\n"]),
)
def test_a_table_survives_any_dialect(
    saved, small_pieces, tmp_path, rows, separator, mark, ending, quoting, encoding, top
):
    rows = [(0.5, "a", 1), (0.0, "\n1", 0), *rows]
    texts = [[repr(x).replace(".", mark), note, str(z)] for x, note, z in rows]
    writer = csv.writer(file := io.StringIO(), delimiter=separator, lineterminator=ending, quoting=quoting)
    writer.writerows([["x", "note", "z"], *texts])
    with ditto_marks_suspected_in([note for _, note, _ in rows]):
        table = saved((top + file.getvalue()).encode(encoding))
        assert (table.columns, cells(table)) == (["x", "note", "z"], texts)
        assert numbers(table, ["x", "z"]) == [[x, z] for x, _, z in rows]
        write_table(tmp_path / "out.csv", table.columns, cells(table), like=table)
        assert cells(open_table(tmp_path / "out.csv")) == texts
