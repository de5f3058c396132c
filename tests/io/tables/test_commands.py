"""The options for tables, from the command line to the answer."""

from pathlib import Path

import pandas as pd
import pytest

from ...cli.running import localgrid, refusal

SETTINGS = "--kernel rbf --lengthscale 172800 --signal-std 2 --noise-std 0.01"


def test_a_european_time_series_is_mapped_and_answered_in_kind(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [f"{day:02}/03/2024;{day},5" for day in range(1, 15)]
    Path("a.csv").write_text("\n".join(["Pegel Köln", "Tag;Höhe", *rows, ";", "15/03/2024;-9999"]), "cp1252")
    said = localgrid(f"map a.csv -o a.lgm {SETTINGS} --missing=-9999 --skip-invalid")
    assert all(words in said for words in ("Read 14 measurements", "1 empty row", "Skipped 1 row", "order dmy"))
    Path("q.csv").write_text("Ort;tag\nKöln;04/03/2024\n", "cp1252")
    assert "--date-order" in refusal("predict a.lgm q.csv -o out.csv")
    localgrid("predict a.lgm q.csv -o out.csv --date-order dmy")
    [answer] = pd.read_csv("out.csv", sep=";", decimal=",", encoding="cp1252").to_dict("records")
    assert (answer["Ort"], answer["tag"], answer["mean"]) == ("Köln", "04/03/2024", pytest.approx(4.5, abs=0.03))
