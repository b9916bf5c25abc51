"""Lists of points as planners have them: exported reports, workbooks and DataFrames; and MATLAB's matrices."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qjax
from qjax.errors import InputError
from qjax.studies.study import read_study
from qjax.syntax.sheets import workbook as workbooks
from qjax.syntax.toml_text import parse_toml

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::qjax.errors.Notice")
PLAIN = {"model": "mmc", "measures": ["mean_wait"], "params": {"mu": 2000, "c": 1}}
CALLS = PLAIN | {"params": {"c": 1}, "derived": {"lam": "calls/1800", "mu": "1/aht"}}


def points(source, study=PLAIN, **tables):
    design = read_study(study | {"points": source} | tables).design
    return {name: column.tolist() for name, column in design.points(0, design.size).items()}


@pytest.fixture
def file(tmp_path):
    def file(text, encoding="utf-8"):
        (tmp_path / "report.csv").write_bytes(text.encode(encoding))
        return tmp_path / "report.csv"

    return file


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "report.xlsx")
        return tmp_path / "report.xlsx"

    return workbook


@pytest.mark.parametrize(
    ("text", "thousands"),
    [
        ("label;lam\na;950\nb;1.200\n", "."),
        ("label;lam\na;1.950\nb;1.200\n", "."),
        ("label;lam\na;950\nb;1,200\n", ","),
        ("label,lam\na,950\nb,1.200\n", "."),
        ("label\tlam\na\t95\nb\t1.200\n", "."),
        ("lam\n1.950.000\n1.200\n", "."),
    ],
)
def test_thousands_are_refused_until_the_decimal_mark_is_given(file, text, thousands):
    with pytest.raises(InputError, match=r"line \d, column lam: .* a decimal or thousands.*decimal = "):
        points(file(text))
    assert points(file(text), read={"decimal": "," if thousands == "." else "."})["lam"][1] == 1200


def test_decimals_that_the_file_bears_out_are_read(file):
    assert points(file("label,lam\na,2\nb,1.125\n"))["lam"] == [2, 1.125]
    for text in ("label,lam\na,2\nb,1.250\n", "label\tlam\na\t2.000\nb\t1.250\n"):
        with pytest.warns(UserWarning, match="It is read as a decimal"):
            assert points(file(text))["lam"] == [2, 1.25]
    assert points(file("label;lam\na;950\nb;1.200\nc;0.5\n"))["lam"] == [950, 1.2, 0.5]
    assert points(file("label;lam\na;950\nb;1.200\n"), read={"decimal": "."})["lam"] == [950, 1.2]
    with pytest.raises(InputError, match=r"line 2.*no number with ','"):
        points(file("label;lam\na;0.5\n"), read={"decimal": ","})


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ('lam,label\n10,"a\n12,b\n14,c\n', 2),
        ('lam,label\n1,Monday\n2,"\n3,"\n4,Tuesday\n', 3),
        ('label,lam\n"a,1\nb,2\nc",3\n', 2),
    ],
)
def test_a_stray_quote_swallows_no_row(file, text, line):
    with pytest.raises(InputError, match=f"line {line}: A quote"):
        points(file(text))
    assert len(points(file(text), read={"quotes": "text"})["lam"]) == text.count("\n") - 1


def test_cells_and_titles_may_wrap(file):
    assert points(file('lam,label\n1,"two\nlines, so"\n2,b\n')) == {"lam": [1, 2], "label": ["two\nlines, so", "b"]}
    wrapped = file('label,"Calls\nper hour"\na,3\n')
    assert points(wrapped, rename={"Calls per hour": "lam"}) == {"label": ["a"], "lam": [3]}


@pytest.mark.parametrize("name", ["Total", "Grand total:", "SUMME", "Monday Total", ""])
def test_a_row_of_totals(file, name):
    report = file(f"label,lam\na,10\nb,12\n{name},22\n")
    with pytest.warns(UserWarning, match="totals is read as data: line 4"):
        assert points(report)["lam"] == [10, 12, 22]
    assert points(report, read={"totals": "skip"})["lam"] == [10, 12]
    assert points(report, read={"totals": "keep"})["lam"] == [10, 12, 22]


def test_totals_amid_the_data_are_not_left_out_in_silence(file):
    with pytest.warns(UserWarning, match="Left out as totals: line 3"):
        assert points(file("label,lam\na,1\nSubtotal,1\nsummer,2\n"), read={"totals": "skip"})["lam"] == [1, 2]


@pytest.mark.parametrize(
    ("label", "encoding"), [("lunedì è festa", "cp1252"), ("è", "cp1252"), ("Wrocław", "cp1250"), ("Plzeň", "cp1250")]
)
def test_a_code_page_is_never_guessed_in_silence(file, label, encoding):
    report = file(f"label,lam\n{label},1\n", encoding)
    assert points(report, read={"encoding": encoding})["label"] == [label]
    if "ł" in label:
        with pytest.raises(InputError, match=r"line 2, column label.*encoding = "):
            points(report)
    else:
        with pytest.warns(UserWarning, match="read as Western European"):
            assert points(report)["label"] == [label.encode(encoding).decode("cp1252")]


def test_other_columns_are_copied(file):
    report = file("Calls\n\ndate,Agent ID,lam,status,mean_wait,Staff\n2026-03-02,007,10,open,1.5,3\n,8,0,shut,2,4\n")
    with pytest.warns(UserWarning, match="copied to the results: date, Agent ID, input_status"):
        assert points(report) == {
            "date": ["2026-03-02", ""],
            "Agent ID": ["007", "8"],
            "lam": [10, 0],
            "input_status": ["open", "shut"],
            "input_mean_wait": [1.5, 2],
            "Staff": [3, 4],
        }


@pytest.mark.parametrize("title", ["lamda", "lan", "lma", "Lam (1/h)", "muu", "mu2", "capacty", "cc"])
def test_a_near_miss_is_not_copied(file, title):
    with pytest.raises(InputError, match="Did you mean"):
        points(file(f"lam,{title}\n1,2\n"))


def test_a_report_is_swept_as_it_is_exported(file, tmp_path):
    report = file("Day,Calls Offered,AHT (s),Agents\nMon,3,3:00,5\nMon,4,0:03:20,6\n")
    with pytest.raises(InputError, match=r"'Calls Offered', 'AHT \(s\)'.*\[rename\]"):
        points(report, CALLS)
    study = CALLS | {"points": report, "rename": {"calls offered": "calls", "AHT (s)": "aht"}}
    with pytest.raises(InputError, match=r"line 2, column aht: 3:00 is a duration.*duration_unit"):
        read_study(study)
    with pytest.warns(UserWarning, match="Day, Agents"):
        qjax.sweep(study | {"read": {"duration_unit": "seconds"}}, out=tmp_path / "out")
    results = qjax.load(tmp_path / "out")
    assert_allclose(results["mean_wait"], [540 / 7, 160])
    assert (results["Day"].tolist(), results["Agents"].tolist()) == (["Mon", "Mon"], [5, 6])


def test_a_copied_column_gives_way_to_the_time_of_a_transient(file):
    with pytest.warns(UserWarning, match="input_time"):
        found = points(file("time,lam\n08:00,1\n"), measures=["p_empty"], transient={"times": [1, 2]})
    assert found == {"input_time": ["08:00", "08:00"], "lam": [1, 1], "time": [1, 2]}


def test_durations_and_empty_cells(file):
    report = file("calls,aht\n1,1:30\n1,1:00:00\n0,\n")
    read = {"duration_unit": "minutes", "empty": 1}
    with pytest.raises(InputError, match="1:30 could be minutes and seconds, or hours and minutes"):
        points(report, CALLS, read=read)
    assert points(report, CALLS, read=read | {"clock": "mm:ss"})["aht"] == [1.5, 60, 1]
    assert points(report, CALLS, read=read | {"clock": "hh:mm"})["aht"] == [90, 60, 1]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"rename": {"Cals": "lam"}}, "Did you mean 'Calls'"),
        ({"rename": {"Calls": 3}}, "in quotes"),
        ({"rename": {"Calls": "lamm"}}, "Did you mean 'lam'"),
        ({}, r"No column is a parameter.*\[rename\]"),
        ({"read": {"encoding": "hex"}}, "Unknown encoding"),
        ({"read": {"totls": "skip"}}, "Did you mean 'totals'"),
        ({"read": {"decimal": ";"}}, "Choose from"),
    ],
)
def test_mistakes_in_the_keys(file, tables, message):
    with pytest.raises(InputError, match=message):
        points(file("Calls\n1\n"), **tables)


def test_a_workbook_and_a_frame_mean_the_same_as_text(file, workbook):
    rows = [["label", "lam"], ["2026-03-02", 950], ["08:30", 1.125]]
    sources = [
        file("label,lam\n2026-03-02,950\n08:30,1.1250\n"),
        workbook(
            notes=[["About this report"]], data=[["Title"], [], rows[0], [datetime.date(2026, 3, 2), 950], rows[2]]
        ),
        pd.DataFrame(rows[1:], columns=rows[0]),
        pd.DataFrame(rows[1:], columns=rows[0]).set_index("label"),
    ]
    assert len({read_study(PLAIN | {"points": source}).fingerprint for source in sources}) == 1
    with pytest.raises(InputError, match="points: row 1, column lam: The cell is empty"):
        points(pd.DataFrame({"label": ["a", "b"], "lam": [1, np.nan]}))


def test_sheets_and_times_in_a_workbook(workbook):
    header = ["calls", "aht"]
    path = workbook(monday=[header, [3, datetime.time(0, 3)]], tuesday=[header, [4, datetime.timedelta(seconds=200)]])
    with pytest.warns(UserWarning, match="Only the sheet 'monday'"):
        assert points(path, CALLS, read={"duration_unit": "seconds"})["aht"] == [180]
    assert points(path, CALLS, read={"duration_unit": "seconds", "sheet": "Tuesday"})["aht"] == [200]


def test_a_workbook_that_is_too_large_or_damaged(workbook, monkeypatch):
    path = workbook(data=[["lam"], [1]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(10**6))
    monkeypatch.setattr(workbooks, "MAX_POINTS_FILE_BYTES", 10**6)
    with pytest.raises(InputError, match="bytes unpacked; the limit"):
        points(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="cannot be read as an"):
        points(path)


@pytest.mark.parametrize(
    "text", ["[-3 1; 1 -2]", "[-3, 1; 1, -2]", "[-3,1;1,-2]", "[ -3. 1\n  1 −2e0 ]", "[-3 1;\n1 -2;]"]
)
def test_a_matrix_as_matlab_users_type_it(text):
    assert parse_toml(f"x = {{ D0 = {text}, v = [1 .5] }}") == {"x": {"D0": [[-3, 1], [1, -2]], "v": [1, 0.5]}}


@pytest.mark.parametrize("text", ["[1 500]", "[0,5 0,5]", "[[-3 1] [1 -2]]", "[1 - 2 3]"])
def test_a_doubtful_matrix_is_shown_the_right_form(text):
    with pytest.raises(InputError, match=r"line 1.*\[\[-3, 1\], \[1, -2\]\]"):
        parse_toml(f"x = {text}")


def test_a_process_made_of_matlab_rows_is_one_process():
    params = {"c": 1, "arrivals": "EXA", "lam": np.array([[0.5]])}
    for service in (qjax.PH.coxian([[2, 2]], [[1]]), {"alpha": np.array([[1, 0]]), "T": [[-2, 2], [0, -2]]}):
        study = read_study({"model": "map_ph_c", "params": params | {"service": service}})
        assert repr(study.params["service"]) == repr(qjax.PH.erlang(2))
