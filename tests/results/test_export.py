import csv
import errno
import os

import pandas as pd
import pytest
from stored import CHUNK_SIZE, assert_whole, chunks, run, write_study

import qjax


@pytest.fixture
def out(tmp_path):
    return qjax.sweep(write_study(tmp_path), tmp_path / "out", chunk_size=CHUNK_SIZE, progress=False).folder


@pytest.mark.parametrize(
    ("name", "read"),
    [("all.csv", lambda path: pd.read_csv(path, engine="pyarrow")), ("all.PARQUET", pd.read_parquet)],
)
def test_an_export_holds_every_row_exactly(out, tmp_path, name, read):
    result = run("export", out, tmp_path / name)
    assert (result.exit_code, result.stderr) == (0, "")
    assert_whole(read(tmp_path / name))
    pd.testing.assert_frame_equal(read(tmp_path / name), qjax.load(out), check_exact=True)


def test_a_csv_has_a_plain_header_and_empty_cells_for_no_answer(out, tmp_path):
    run("export", out, tmp_path / "all.csv")
    lines = (tmp_path / "all.csv").read_bytes().splitlines()
    assert lines[0] == b"point,alpha,lam,mean_in_system,p_empty,status"
    assert lines[-1] == b'29,1,2.5,,,"unstable"'


def test_a_users_text_stays_text(tmp_path):
    risky = ["=1+1", "+A1", "-A1", "@SUM(A1)", "007", "1-2"]
    harmless = ['say "a", b', "Zürich λ", "2 servers", "a=b"]
    with (tmp_path / "points.csv").open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows([["label", "lam"], *([label, 0.5] for label in risky + harmless)])
    params = {"mu": 1, "nu": 1, "alpha": 1, "beta": 1}
    study = {"model": "standby", "measures": ["p_empty"], "points": tmp_path / "points.csv", "params": params}
    qjax.sweep(study, tmp_path / "out", progress=False)
    assert qjax.load(tmp_path / "out")["label"].tolist() == risky + harmless
    run("export", tmp_path / "out", tmp_path / "all.csv")
    assert (tmp_path / "all.csv").read_bytes().startswith(b"\xef\xbb\xbfpoint,")
    assert pd.read_csv(tmp_path / "all.csv")["label"].tolist() == ["'" + label for label in risky] + harmless


def test_an_existing_file_is_replaced_only_when_asked_and_only_by_a_whole_one(out, tmp_path, monkeypatch):
    file = tmp_path / "all.csv"
    file.write_text("mine")
    refused = run("export", out, file)
    assert (refused.exit_code, file.read_text()) == (2, "mine")
    assert "--overwrite" in refused.stderr

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert (run("export", out, file, "--overwrite").exit_code, file.read_text()) == (1, "mine")
    assert run("export", out, file, "--overwrite").exit_code == 0
    assert_whole(pd.read_csv(file))


@pytest.mark.parametrize(
    ("name", "message"),
    [("all.xlsx", ".csv or .parquet"), ("absent/all.csv", "no folder"), ("out/all.csv", "inside a results folder")],
)
def test_a_bad_destination_is_refused(out, tmp_path, name, message):
    result = run("export", out, tmp_path / name)
    assert result.exit_code == 2
    assert message in result.stderr
    assert not (tmp_path / name).exists()


@pytest.mark.filterwarnings("default")
def test_an_incomplete_sweep_is_exported_with_a_warning(out, tmp_path):
    chunks(out)[0].unlink()
    result = run("export", out, tmp_path / "part.csv")
    assert result.exit_code == 0
    assert result.stderr.startswith("Warning: ")
    assert "22 of 30 points" in result.stderr
    assert pd.read_csv(tmp_path / "part.csv")["point"].tolist() == list(range(8, 30))
