import bz2
import gzip
import io
import lzma
import os
import zipfile

import pyarrow
import pytest

from gpytorch_localgrid.io.tables import open_table

from .reading import cells, numbers

CLEAN = "x,y,z\n1,2,3.5\n4,5,-6e-1\n"
BODY = CLEAN.partition("\n")[2]
ROWS = [[1, 2, 3.5], [4, 5, -0.6]]


def zipped(data, *others):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name in ("survey.csv", *others):
            archive.writestr(name, data)
    return file.getvalue()


def zstd(data):
    return pyarrow.compress(data, "zstd", asbytes=True)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(compress(CLEAN.encode()) for compress in (gzip.compress, bz2.compress, lzma.compress, zipped, zstd)),
        zipped(CLEAN, "README.txt", "__MACOSX/._survey.csv"),
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "   ", ", ", "|", " | ", " \t")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,,\n", "\n  \n")),
        "x\ty\tz\n1\t\t2\t3.5\n4\t5\t\t\t-0.6\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        "sep=:\r\n" + CLEAN.replace(",", ":"),
        *(top + CLEAN for top in ("# a survey, 2024\n\n", "Survey 7\n\n", "Report,,\n,,\n", '"Survey\n', "a;b;c;d\n")),
        "Operator,Ann\nDate,2024-01-05\nRows,2,\n" + CLEAN,
        "Position,,Value\n" + CLEAN,
        "Position,Position,Value\n" + CLEAN,
        *(f"x,y,z\n{units}\n{BODY}" for units in ("m,m,nT", "[m],[m],", "-,-,-", "east,north,field strength")),
        *(f"{top}\n{BODY}" for top in ("# x,y,z", "# x y z", "//x,y,z", "# made today\n#x,y,z\n# m,m,K\n# ----")),
        *(f"{top}\n{BODY}".replace(",", " ") for top in ("# x y z", "% x y z", "# Columns: x y z", "My notes\nx y z")),
        CLEAN.replace("4,", '# paused, "briefly\n#7,8,9\n// resumed\n4,'),
        "\ufeffRun\nx,y,z\nm,m,m\n1,2,3.5\n\ufeffRun\nX,Y,Z\nm,m,m\n4,5,-0.6\n",
        f"```csv\n{CLEAN}```\n",
        CLEAN + "\x1a",
        " X ,Y ,\tz\n" + BODY,
        ",x,y,z\n0,1,2,3.5\n1,4,5,-0.6\n",
        '"x" "y" "z"\n"1" 1 2 3.5\n"2" 4 5 -0.6\n',
        'site,x,y,note,z\nA,1,2,"a, b\n# c",3.5\nB,4,5,,-0.6',
        'site, x, y, z\n"a, b", 1, 2, 3.5\n"c", 4, 5, -0.6',
        'x,y,z,note\n1,2,3.5,"first\nthen a, b, c, d"\n4,5,-0.6,Max\n',
        "Survey\nsite\tx\ty\tz\nSite 12\t1\t2\t3.5\nSite 13\t4\t5\t-0.6\n",
        "Survey\n\nx,y,note,z\n1,2,;,3.5\n4,5,;,-0.6\n",
        "id,x,y,z\n#1a,1,2,3.5\n# b,7,8,9\n#N/A,4,5,-0.6\n",
    ],
    ids=lambda content: "",
)
def test_the_usual_spellings_of_a_table(saved, content):
    table = saved(content)
    assert ([name.lower() for name in table.numeric_columns()], numbers(table)) == (["x", "y", "z"], ROWS)


@pytest.mark.parametrize(
    "content",
    [
        BODY,
        BODY.replace(",", " "),
        BODY.replace("\n", ",\n"),
        "2\n" + BODY.replace(",", "\t"),
        "A survey of the north field\n" + BODY.replace(",", " "),
        "Survey\n" + BODY,
        "# made in 2024\n" + BODY,
        "1 2 3,5\n4 5 -0,6\n",
        "1;2;3,5\n4;5;-0,6\n",
        "A7,1,2,3.5\nB8,4,5,-0.6\n",
    ],
)
def test_a_table_without_a_header_loses_no_row(saved, content):
    table = saved(content)
    assert (table.has_header, table.columns[:3], numbers(table)) == (False, ["1", "2", "3"], ROWS)


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("x,y,2020\n" + BODY, ["x", "y", "2020"]),
        ("site,2019,2020,2021\nA,1,2,3.5\nB,4,5,-0.6\n", ["site", "2019", "2020", "2021"]),
        ("0,1,2\n" + BODY, ["0", "1", "2"]),
        (",0,1,2\n0,1,2,3.5\n1,4,5,-0.6\n", ["", "0", "1", "2"]),
        ("#,x,y,z\nA,1,2,3.5\nB,4,5,-0.6\n", ["#", "x", "y", "z"]),
        ("x (m) y (m) z [nT]\n" + BODY.replace(",", " "), ["x (m)", "y (m)", "z [nT]"]),
        ('x,y,"height\n(m)"\n' + BODY, ["x", "y", "height (m)"]),
        ("t,m,s\nsec,kg,m\n" + BODY, ["t", "m", "s"]),
        ("PAR1,BZh9,LASF\n" + BODY, ["PAR1", "BZh9", "LASF"]),
        ("x,y,höhe\n1,2,3.5\n4,5,-0.6\n".encode("cp1252"), ["x", "y", "höhe"]),
    ],
)
def test_unusual_names(saved, content, columns):
    table = saved(content)
    assert (table.columns, numbers(table)) == (columns, ROWS)


def test_names_match_whatever_their_case_spacing_and_accents(saved):
    assert saved("x,Ho\u0308he  (m),X\n1,2,3\n").positions(["höhe (m)", "X", "x"]) == [1, 2, 0]


def test_another_code_page_is_named_by_the_user(saved):
    content = "x,высота\n1,2\n".encode("cp1251")
    with pytest.raises(ValueError, match=r"no column 'высота'.*--encoding"):
        saved(content).position("высота")
    assert saved(content, encoding="cp1251").position("высота") == 1
    with pytest.raises(ValueError, match="not utf-8 text"):
        saved(content, encoding="utf8")
    with pytest.raises(ValueError, match="--encoding hex is unknown"):
        saved(content, encoding="hex")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("# nothing\n,,\n", "is empty"),
        ("x,y,z\n", "no rows"),
        ("x,x,z\n1,2,3\n", "2 columns named 'x'"),
        (CLEAN + "\n7,8,\n", "line 5, column 'z': a value is missing.*--skip-invalid"),
        (CLEAN + "7,inf,9\n", "line 4, column 'y': 'inf' is not a finite"),
        (CLEAN + "7,8,abc\n", "line 4, column 'z': 'abc' is not a number.*--missing"),
        (CLEAN + "7,8,1_0\n", "line 4, column 'z': '1_0' is not a number"),
        (CLEAN + "7,8,9,5\n", "line 4 has 4 values"),
        (CLEAN + "7,8\n1,2,3,4\n", "line 4 has 2 values"),
        (CLEAN + '"7,8",9\n', "line 4 has 2 values"),
        (CLEAN + "y,x,z\n" + BODY, "line 4, column 'x': 'y' is not a number"),
        ("x,y,z\n1,2,3,5\n4,5,6,5\n", "line 2 has 4 values.*quotation marks"),
        ("x,y,z\n1,abc,3\n" + BODY, "line 2, column 'y'"),
        ("x,y,z\nNA,NA,NA\n" + BODY, "line 2, column 'x'"),
        ("1,abc,3.5\n" + BODY, "line 1, column '2'"),
        ("NaN,2,3\n" + BODY, "line 1, column '1'"),
        ("1 2\n1 2 3\n4 5 6\n", "line 1 has 2 values, but line 2 has 3"),
        ("site,x,z\nA,1,2\nB,3,4\nMin,1,2\nMax,3,4\n", "line 4 is labelled 'Min'"),
        ("site,x,z\nA,1,2\nB,3,4\nStd. dev.,1,1\nSpread,2,2\n", "line 4 is labelled 'Std. dev.'"),
        ("BASE,1.5,2.5,3.5,IP,found\n2,4,5,6,GND\n3,7,8,9,GND\n", "line 1 has 6 values, but line 2 has 5"),
        ('x,z,code\n1,2,GND\n3,4,"\n5,6,GND\n7,8,"\n9,1,TOP\n', "line 3: a quoted cell runs on to line 5"),
        ('code x z\nGND 1 2\n" 3 4\n" 5 6\nTOP 7 8\n', "line 3: a quoted cell runs on to line 4"),
        ("site,x,z\nA,1,2\nB,3,4\nTotal,4,6\n", "line 4 is labelled 'Total'"),
        ("x,y,z\n1,2,3 m\n4,5,6 m\n", "line 2.*'3 m' is not a number"),
        ("x,y,z\n1,2,(3)\n4,5,6-\n", r"line 2 \(also 3\).*minus sign in front"),
        (CLEAN + '7,8,"9\n', "line 4.*quotation"),
        ("x,y,z\n1,2,\n4,5,\n", "column 'z' is empty"),
        ('[{"x": 1}]', "holds JSON"),
        ("<html><table>", "holds HTML"),
        (bytes(range(256)), "is not a table"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"\.xls or \.ods.*Save it as \.xlsx"),
        (zipped("", "content.xml", "mimetype"), r"\.xls or \.ods"),
        (zipped(CLEAN, "more.csv"), "archive of 2 files"),
        *(
            (pack(CLEAN.encode())[:-9], "cut off")
            for pack in (gzip.compress, bz2.compress, lzma.compress, zipped, zstd)
        ),
    ],
    ids=lambda value: "",
)
def test_faults_name_the_file_and_the_place(saved, content, message):
    with pytest.raises(ValueError, match=f"survey.csv.*{message}"):
        numbers(saved(content))


def test_a_pipe_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="is a pipe"):
        open_table(tmp_path / "pipe")


def test_what_is_passed_over_is_counted_once(saved, small_pieces):
    table = saved("Title\n" + CLEAN + "\n,,\n# note\n" + CLEAN)
    for _ in range(2):
        assert numbers(table) == ROWS * 2
    assert table.empty_rows == 2
    assert [note.partition(": ")[2] for note in table.notes] == [
        "line 2 names the columns; passed over 1 line of titles, comments or units.",
        "passed over 2 empty rows, 1 comment line, 1 repeated header line.",
    ]
    assert (numbers(table := saved(CLEAN)), table.notes) == (ROWS, [])


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_parts_keep_quoted_lines_together_and_name_the_right_line(saved, small_pieces, ending):
    rows = [f'"a{ending}{ending}1,2",{number}' if number % 4 == 1 else f"b,{number}" for number in range(20)]
    table = saved(ending.join(["note,x", *rows, "c,oops", ""]))
    *parts, last = table.parts()
    assert len(parts) > 3
    found = [value for part in parts for chunk in table.chunks(part) for value in chunk[1]]
    assert found == [row[1] for row in cells(table)][: len(found)] == list(map(str, range(len(found))))
    with pytest.raises(ValueError, match="line 32, column 'x': 'oops'"):
        [table.numbers(chunk, ["x"], False) for chunk in table.chunks(last, ["x"])]


def test_text_that_cannot_be_split_is_one_part(saved, small_pieces):
    content = CLEAN + BODY * 9
    for whole in (content.encode("utf-16"), gzip.compress(content.encode()), content.replace("\n", "\r")):
        assert saved(whole).parts() == [None]


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), ("  ", "."), ("\t", ",")])
def test_clean_lines_take_the_fast_path_and_are_exact(saved, separator, mark):
    values = [0.1 + 0.2, 5412345.678901234, -2.2250738585072014e-308, 9007199254740993.0]
    rows = [f'"s"{separator}{repr(value).replace(".", mark)}{separator}7\r\n' for value in values]
    [chunk] = saved("".join([separator.join("axy") + "\r\n", *rows])).chunks(names=["x"])
    assert (chunk.columns.tolist(), chunk.index.tolist(), chunk[1].tolist()) == ([1], [2, 3, 4, 5], values)
