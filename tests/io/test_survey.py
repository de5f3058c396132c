import copy
import pickle
from pathlib import Path

import pandas as pd
import pytest

import gpytorch_localgrid as lg
from gpytorch_localgrid.io.surveys import sampling
from gpytorch_localgrid.io.surveys.survey import COLUMNS, Columns
from gpytorch_localgrid.io.surveys.survey_files import Reading, SurveyFiles
from gpytorch_localgrid.io.tables import base, open_table


@pytest.fixture
def files(tmp_path):
    def files(content, inputs=None, targets=None, noise=None, skip_invalid=False):
        (path := tmp_path / "survey.csv").write_text(content)
        table = open_table(path)
        return SurveyFiles([table], Reading(Columns.choose(table, inputs, targets, noise), skip_invalid))

    return files


@pytest.mark.parametrize("content", ["z\n1\n2\n", "a,b,c,d,e\n1,2,3,4,5\n"])
def test_columns_are_not_guessed_from_too_few_or_too_many(files, content):
    with pytest.raises(ValueError, match=r"survey\.csv.*--inputs"):
        files(content)


def test_invalid_rows_can_be_skipped_across_chunks(files, monkeypatch):
    monkeypatch.setattr(base, "CHUNK_ROWS", 2)
    content = "X,Z,Sigma\n1,1,2\n2,NA,1\n\n\n\n3,3,0\n4,4,3\n"
    sample = sampling.draw(files(content, ["x"], ["z"], "sigma", skip_invalid=True), None)
    assert (sample.rows.x.tolist(), sample.rows.noise.tolist(), sample.skipped) == ([[1], [4]], [4, 9], 2)
    with pytest.raises(ValueError, match=r"line 7.*not a positive"):
        sampling.draw(files(content.replace("NA", "2"), ["x"], ["z"], "sigma"), None)


def test_notes_come_back_from_other_processes(files):
    content = "x,z\n" + "".join(f"{row},{row % 7}\n" for row in range(50)) + "\n50,-9999\n"
    here, there = files(content), files(content)
    sampling.draw(here, None)
    sampling.draw(there, None, lambda work, parts, combine: sampling.fold_here(work, copy.deepcopy(parts), combine))
    assert there.tables[0].notes == here.tables[0].notes
    assert "--missing=-9999" in " ".join(there.tables[0].notes)


def test_a_noise_column_is_found_however_its_accents_are_stored(files):
    survey = files("x,z,e\u0301cart\n1,2,3\n", ["x"], ["z"], "\u00e9cart")
    survey.check_columns()
    assert next(survey.batches()).noise.tolist() == [9]


def test_a_table_is_read_from_another_folder_and_keeps_the_name_it_was_given(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame({"x": [1.5, 2.5], "z": [3.5, None]})
    frame.to_csv("a.csv.gz", index=False)
    frame.to_excel("a.xlsx", index=False)
    frame.to_parquet("a.parquet")
    tables = [open_table(Path(name)) for name in ("a.csv.gz", "a.xlsx", "a.parquet")]
    parts = SurveyFiles(tables, Reading(Columns(["x"], ["z"]))).parts()
    monkeypatch.chdir(tmp_path.parent)
    for part in pickle.loads(pickle.dumps(parts)):
        with pytest.raises(ValueError, match=r"^a\.[a-z.]+, line \d, column 'z': a value is missing"):
            list(part.chunks())


def test_damaged_names_in_a_map_are_refused():
    gp = lg.load(Path(__file__).parent / "maps" / "v1-command-line.lgm")
    del gp.metadata[COLUMNS]["targets"]
    with pytest.raises(ValueError, match=r"metadata 'localgrid\.columns' is damaged"):
        Columns.of(gp)
