import bz2
import gzip
import io
import lzma
import zipfile

import pytest

from gpytorch_localgrid.io import tables
from gpytorch_localgrid.io.survey import Columns, read_survey
from gpytorch_localgrid.io.tables import open_table, write_table

CLEAN = "x,y,z\n1,2,3.5\n4,5,-6e-1\n"


def zipped(data):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("survey.csv", data)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, inputs=None, targets=None, noise=None, skip_invalid=False):
        path = tmp_path / "survey.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_survey([path], Columns.choose(open_table(path), inputs, targets, noise), skip_invalid)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(compress(CLEAN.encode()) for compress in (gzip.compress, bz2.compress, lzma.compress, zipped)),
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16")),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "   ", ", ")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", ",\n", "\n,,\n")),
        "# a survey, 2024\n\n" + CLEAN,
        CLEAN.partition("\n")[2],
        ",x,y,z\n0,1,2,3.5\n1,4,5,-0.6\n",
        'site,x,y,note,z\nA,1,2,"a, b\nc",3.5\nB,4,5,,-0.6',
    ],
    ids=lambda content: "",
)
def test_the_usual_spellings_of_a_table(read, content):
    survey = read(content)
    assert (survey.x.tolist(), survey.y.tolist()) == ([[1, 2], [4, 5]], [[3.5], [-0.6]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y,z\n", "no rows"),
        ("z\n1\n2\n", "--inputs"),
        ("a,b,c,d,e\n1,2,3,4,5\n", "--inputs"),
        ("x,x,z\n1,2,3\n", "2 columns named 'x'"),
        (CLEAN + "\n7,8,\n", "line 5, column 'z': a blank.*--skip-invalid"),
        (CLEAN + "7,inf,9\n", "line 4, column 'y'"),
        (CLEAN + "7,8,abc\n", "line 4, column 'z': 'abc' is not a number"),
        (CLEAN + "7,8,9,5\n", "line 4 has 4 values"),
        ("site,x,z\nA,1,2\nB,3,4\nTotal,4,6\n", "line 4 is labelled 'Total'"),
        ("x,y,z\n1,2,3 m\n4,5,6 m\n", "line 2.*'3 m' is not a number"),
        ("Report,,\n" + CLEAN, "title"),
        (CLEAN + "7,8\n", "line 4 has 2 values"),
        (CLEAN + '7,8,"9\n', "line 4.*quotation"),
        ("x;y;z\n1;2;3,5\n4;5;6,5\n", "line 2.*decimal point"),
        ("x,y,z\n1,2,\n4,5,\n", "column 'z'"),
        ("x,y,höhe\n1,2,3\n".encode("cp1252"), "UTF-8"),
        (gzip.compress(CLEAN.encode())[:-12], "cut off"),
    ],
    ids=lambda value: "",
)
def test_faults_name_the_file_and_the_place(read, content, message):
    with pytest.raises(ValueError, match=f"survey.csv.*{message}"):
        read(content)


def test_invalid_rows_can_be_skipped_across_chunks(read, monkeypatch):
    monkeypatch.setattr(tables.text, "_CHUNK_ROWS", 2)
    content = "X,Z,Sigma\n1,1,2\n2,NA,1\n\n\n\n3,3,0\n4,4,3\n"
    survey = read(content, ["x"], ["z"], "sigma", skip_invalid=True)
    assert (survey.x.tolist(), survey.noise.tolist(), survey.skipped) == ([[1], [4]], [4, 9], 2)
    with pytest.raises(ValueError, match=r"line 7.*not a positive"):
        read(content.replace("NA", "2"), ["x"], ["z"], "sigma")


def test_text_that_a_spreadsheet_would_run_stays_text(tmp_path):
    write_table(tmp_path / "out.csv.gz", ["=a", "b"], iter([["=1+1", -2.5], ["-3e2", "@SUM(A1)"], ["007", "-"]]))
    assert gzip.decompress((tmp_path / "out.csv.gz").read_bytes()).decode().split() == [
        "'=a,b",
        "'=1+1,-2.5",
        "-3e2,'@SUM(A1)",
        "007,-",
    ]
