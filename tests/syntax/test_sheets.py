"""Every row and column of a table is read or reported, and each column is read under one rule."""

import csv
import datetime
import random
import re
import warnings
import zipfile

import openpyxl
import pytest
from numpy.testing import assert_allclose

from qjax.errors import InputError
from qjax.studies.study import read_study
from qjax.syntax.sheets.column import read_times
from qjax.syntax.sheets.settings import ReadSettings

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::qjax.errors.Notice")


def points(path, **read):
    design = read_study({"model": "mmc", "params": {"c": 1}, "points": path, "read": read} | given(path)).design
    return {name: column.tolist() for name, column in design.points(0, design.size).items()}


def given(path):
    return {} if "mu" in path.stem else {"params": {"c": 1, "mu": 9}}


def times(path, column=None, **read):
    return read_times(path, column, ReadSettings(**read)).values.tolist()


def save(path, rows, change=lambda sheet: None, delimiter=","):
    if isinstance(rows, str):
        path.write_text(rows, encoding="utf-8")
    elif path.suffix == ".csv":
        with path.open("w", newline="", encoding="utf-8") as stream:
            csv.writer(stream, delimiter=delimiter).writerows(rows)
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        change(book.active)
        book.save(path)
    return path


def rewrite(path, *changes):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            for old, new in changes:
                part = re.sub(old, new, part)
            archive.writestr(name, part)
    return path


def random_report(rng):
    """The rows; the number on each line of data; and the titles."""
    titles = rng.sample(["label", "lam", "Agent", "Staff"], 4)[: rng.randint(1, 4)]
    titles += ["lam"] * ("lam" not in titles)
    rows = [*rng.choice([[], [["Call report"], []]]), titles]
    data = {}

    def row(lam, label):
        return [{"lam": lam, "label": label, "Agent": "Ann", "Staff": 3}[title] for title in titles]

    for number in range(rng.randint(2, 25)):
        if number and rng.random() < 0.25:
            rows.append(rng.choice([[], ["# a note"], titles, ["-----"] * len(titles), [None] * len(titles)]))
        rows.append(
            row(100 + number + rng.randrange(1, 10) / 16, rng.choice(["a", "#1041", "#N", "# 7", "-", "08:00"]))
        )
        data[len(rows)] = rows[-1][titles.index("lam")]
    if rng.random() < 0.4 and (len(data) > 2 or "label" in titles):
        rows.append(row(sum(data.values()), "Total"))
    if rng.random() < 0.5:
        rows += [[], [rng.choice(["Source: ACD report", "(3 rows affected)", "Confidential"])]]
    return rows, data, titles


def test_every_row_and_column_is_read_or_reported(tmp_path):
    rng = random.Random(0)
    for trial in range(240):
        rows, data, titles = random_report(rng)
        path = save(tmp_path / ("a.csv" if trial % 6 else "a.xlsx"), rows, delimiter=rng.choice(",;\t"))
        for is_study in (True, False):
            with warnings.catch_warnings(record=True, action="always") as caught:
                found = points(path, totals="skip") if is_study else {"lam": times(path, "lam", totals="skip")}
            said = [str(warning.message) for warning in caught if str(warning.message).startswith("Left out as ")]
            places = [re.search(r": (?:line|row) ([0-9, ]+)\.$", text) for text in said]
            reported = [int(line) for place in places if place for line in place[1].split(",")]
            read = [line for line, lam in data.items() if lam in found["lam"]]
            assert sorted(read + reported) == list(range(rows.index(titles) + 2, len(rows) + 1)), rows
            assert found["lam"] == [data[line] for line in read], rows
            assert len(read) == len(data), rows
            assert all(title in found or any(title in text for text in said) for title in titles), rows


def test_a_hash_starts_a_label_an_error_or_a_comment(tmp_path):
    tickets = [["Ticket", "Minutes", "Comment"], ["#1041", 3.5, "late"], ["#1042", 7], ["# checked"]]
    assert times(save(tmp_path / "a.xlsx", tickets), "Minutes") == [3.5, 7]
    for error in ("#¡DIV/0!", "#N/A", "#ЗНАЧ!", "#名前?", "#NV", "#####", "#Num!"):
        with pytest.raises(InputError, match="line 3, column lam: Expected a number"):
            points(save(tmp_path / "a.csv", f"lam;label\n0,1;a\n{error};b\n"))
    assert points(save(tmp_path / "a.csv", "lam\n1\n#TODO check\n### night\n#0.5\n2\n"))["lam"] == [1, 2]
    study = {"model": "mmc", "params": {"c": 1, "mu": 9}, "rename": {"# calls": "lam"}}
    assert read_study(study | {"points": save(tmp_path / "a.csv", "# calls,label\n1,a\n2,b\n")}).design.size == 2


@pytest.mark.parametrize("changes", [[], [("<v ?/>|<v></v>", "<v>0</v>")]])
def test_a_formula_with_no_saved_value_is_named(tmp_path, changes):
    path = rewrite(save(tmp_path / "a.xlsx", [["lam"], [0.5], ["=A2+0.5"]]), *changes)
    with pytest.raises(InputError, match=r"row 3, column lam: The formula =A2\+0\.5 has no saved value"):
        points(path, empty=0)
    assert points(rewrite(path, ("</f><v ?/>|</f><v>0?</v>", "</f><v>1</v>")))["lam"] == [0.5, 1]


def test_merged_cells_and_headers_of_two_rows(tmp_path):
    def merge(sheet):
        for cells in ("A1:A2", "B1:C1", "B3:B4"):
            sheet.merge_cells(cells)

    rows = [["capacity", "Rates"], [None, "lam", "mu"], [4, 2.5, 1.5], [3, None, 2]]
    path = save(tmp_path / "mu.xlsx", rows, merge)
    assert points(path) == points(path, empty=0) == {"capacity": [4, 3], "lam": [2.5, 2.5], "mu": [1.5, 2]}
    with pytest.warns(UserWarning, match="merged cell, which counts once: row 4"):
        assert times(path, "lam") == [2.5]
    assert points(save(tmp_path / "mu.csv", rows[:3])) == {"capacity": [4], "lam": [2.5], "mu": [1.5]}
    with pytest.raises(InputError, match="none for the cell above it") as refusal:
        points(save(tmp_path / "mu.csv", rows))
    assert "empty = 0" not in str(refusal.value)


@pytest.mark.parametrize("footer", ["\nAnn", "Source: ACD report", "(2 rows affected)", "Printed by Ann, in March"])
@pytest.mark.parametrize("read", [{}, {"empty": 0}])
def test_a_footer_is_no_point(tmp_path, footer, read):
    for text in ("label,lam\na,1\nb,2\n", "lam,label\n1,a\n2,b\n"):
        with pytest.warns(UserWarning, match="Left out as a note below the table"):
            assert points(save(tmp_path / "a.csv", text + footer), **read)["lam"] == [1, 2]


def test_a_last_point_with_no_value_is_no_footer(tmp_path):
    with pytest.warns(UserWarning, match=r"line 3 \('Sun'\) holds no value"):
        assert points(save(tmp_path / "a.csv", "label,lam\nSat,1\nSun,\n"), empty=0)["lam"] == [1, 0]
    path = save(tmp_path / "a.csv", "label,lam\n23:00,1\n23:30,\n")
    assert points(path, empty=0)["lam"] == [1, 0]
    with pytest.raises(InputError, match="line 3, column lam: The cell is empty"):
        points(path)


@pytest.mark.parametrize(
    "text",
    [
        '"x"\n"1" 350\n"2" 420\n"7" 117\n',
        '"x"\n"1"\t350\n"2"\t420\n"3"\t117\n',
        '"x"\n"1",350\n"2",420\n"3",117\n',
        '"","x"\n"1",350\n"2",420\n"3",117\n',
        ",x\n0,350\n1,420\n2,117\n",
        "   x\n0  350\n1  420\n2  117\n",
        "Call report\n\nx\n350\n420\n117\n",
        "Calls, March\n\nx\n350\n420\n117\n",
        "Call report,,\n,,\nx,,\n350,,\n420,,\n117,,\n",
        "x\n# seconds\n350\n420\n117\n",
        "x\n---\n350\n420\n117\n",
    ],
)
def test_one_column_as_programs_write_it(tmp_path, text):
    found = read_times(save(tmp_path / "a.txt", text), None, ReadSettings())
    assert (found.title, found.values.tolist()) == ("x", [350, 420, 117])


def test_row_names_are_not_taken_for_thousands(tmp_path):
    assert times(save(tmp_path / "a.txt", '"a" "b"\n"1" 350 420\n"2" 117 500\n'), "b") == [420, 500]
    with pytest.raises(InputError, match="line 2: '1 350' could be one number"):
        times(save(tmp_path / "a.txt", "x\n1 350\n2 420\n"))
    assert times(save(tmp_path / "a.txt", "x\n1 000\n2 000\n")) == [1000, 2000]


def test_a_wide_header(tmp_path):
    titles = [f"Calls offered in interval {number}" for number in range(600)]
    with pytest.warns(UserWarning, match="only copied"):
        assert points(save(tmp_path / "a.csv", [[*titles, "lam"], [1] * 600 + [5]]))["lam"] == [5]


@pytest.mark.parametrize(
    "summary",
    [
        [[None, 255]],
        [[], [None, 63.75], [None, 255]],
        [["Jumlah", 255]],
        [["Max", 120], ["Min", 30]],
        [[], ["Min", 30], ["Median", 52.5], ["Std dev", 39.4], ["Count", 4], ["P95", 111]],
        [[None, "=MAX(B2:B5)"]],
    ],
)
def test_rows_of_statistics_are_no_samples(tmp_path, summary):
    data = [["id", "seconds"], [1, 30], [2, 45], [3, 120], [4, 60]]
    assert times(save(tmp_path / "a.xlsx", data + summary), "seconds", totals="skip") == [30, 45, 120, 60]


def test_a_bare_sum_is_questioned_and_a_coincidence_is_not(tmp_path):
    with pytest.warns(UserWarning, match="totals is read as data: line 6"):
        times(save(tmp_path / "a.csv", "seconds\n30\n45\n120\n60\n255\n"))
    long_log = save(tmp_path / "a.csv", "t\n" + "0:02\n" * 25_000 + "13:53:20\n")
    assert times(long_log, totals="skip", duration_unit="seconds") == [2] * 25_000
    for text in ("lam\n1\n2\n3\n", "label,lam\nmin,1\nmid,2\nmax,4\n", "label,lam\na,1\nb,3\n\nc,2.5\n"):
        assert len(points(save(tmp_path / "a.csv", text), totals="skip")["lam"]) == 3


def test_hidden_rows(tmp_path):
    path = save(
        tmp_path / "a.xlsx", [["t"], [180], [4], [220]], lambda sheet: sheet.row_dimensions.group(3, hidden=True)
    )
    with pytest.warns(UserWarning, match="hidden or filtered out are read as data: row 3"):
        assert times(path) == times(path, hidden="keep") == [180, 4, 220]
    assert times(path, hidden="skip") == [180, 220]


@pytest.mark.parametrize(
    ("cells", "read", "expected"),
    [
        ([(2700, "h:mm"), (4813, "h:mm")], {}, [2700, 4813]),
        ([(2700, "h:mm"), (4800, "h:mm:ss")], {"clock": "mm:ss"}, [2700, 4800]),
        ([(2700, "h:mm"), (90_001, "h:mm")], {}, [2700, 90_001]),
        ([(10_800, "h:mm"), (91_800, "[h]:mm:ss")], {"clock": "mm:ss"}, [180, 1530]),
        ([(10_800, "h:mm"), (91_800, "[h]:mm:ss")], {"clock": "hh:mm"}, [10_800, 91_800]),
    ],
)
def test_the_stored_times_of_a_column_are_in_one_unit(tmp_path, cells, read, expected):
    def show(sheet):
        for row, (_, shown) in enumerate(cells, start=2):
            sheet.cell(row, 1).number_format = shown

    path = save(tmp_path / "a.xlsx", [["stay"], *([seconds / 86400] for seconds, _ in cells)], show)
    assert_allclose(times(path, duration_unit="seconds", **read), expected)


def test_a_column_in_two_units_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"row 3, column t: 0\.002 is a plain number among durations"):
        times(save(tmp_path / "a.xlsx", [["t"], [datetime.time(0, 3, 5)], [0.002]]), duration_unit="seconds")
    with pytest.raises(InputError, match="line 2, column t: 80% is a percentage among plain numbers such as 75"):
        times(save(tmp_path / "a.csv", "t\n80%\n75\n"))
    with pytest.warns(UserWarning, match="45 is a plain number .* read in seconds"):
        assert times(save(tmp_path / "a.csv", "t\n1:30\n0\n45\n"), duration_unit="seconds") == [90, 0, 45]


def test_a_strict_workbook_with_coded_characters(tmp_path):
    path = rewrite(
        save(tmp_path / "a.xlsx", [["label", "lam"], ["two_x000D_\nlines", 1]]),
        ("schemas.openxmlformats.org/spreadsheetml/2006/main", "purl.oclc.org/ooxml/spreadsheetml/main"),
        ("schemas.openxmlformats.org/officeDocument/2006/rel", "purl.oclc.org/ooxml/officeDocument/rel"),
    )
    assert points(path) == {"label": ["two\nlines"], "lam": [1]}
