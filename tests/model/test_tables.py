import datetime

import openpyxl
import pandas as pd
import pytest

import jaxsim
from tests.models import evaluated

CLEAN = "region,age,risk\nNA,0-39,0.125\nNA,40+,0.5\nTromsø,0-39,0.25\nTromsø,40+,1.5\n"
STRATA = {"region": ["NA", "Tromsø"]}


def read(file, formula="t.risk + 10 * t.risk(age = 40)", **options):
    table = {"file": file, "keys": ["region", "age"], **options}
    return evaluated(formula, strata=STRATA, tables={"t": table})


def look_up(keys, at, **options):
    table = {"data": pd.DataFrame({"k": keys, "v": range(len(keys))}), "keys": ["k"], **options}
    return evaluated(f"t.v(k = {at})", tables={"t": table})


SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "Windows": CLEAN.replace("\n", "\r\n").replace("-", "–").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "title": ("Risks, by region\n\n" + CLEAN).encode(),
    "separator hint": ("sep=,\n" + CLEAN).encode(),
    "empty rows and columns": ("," + CLEAN.replace("\n", ",,\n,,,\n,")).encode(),
    "case and spaces": CLEAN.replace("region,age,risk", " Region , AGE,Risk ")
    .replace("Tromsø", " TROMSØ")
    .encode(),
    "percent": CLEAN.replace("0.125", "12.5%").replace("1.5", "150 %").encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it(way, tmp_path):
    (tmp_path / "t.csv").write_bytes(SAVED[way])
    assert read(tmp_path / "t.csv") == (5.125 + 15.25) / 2


def test_a_workbook_and_a_band_that_became_a_date(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Risks")
    for line in [["Title"], [], *(line.split(",") for line in CLEAN.split())]:
        sheet.append([None, *line])
    sheet["D4"] = 0.125
    book.save(tmp_path / "t.xlsx")
    assert read(tmp_path / "t.xlsx") == read(tmp_path / "t.xlsx", sheet="risks") == 10.1875
    sheet["C4"] = datetime.datetime(2020, 5, 9)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(jaxsim.ModelError, match=r"sheet 'Risks', row 4, column 'age'.* is a date"):
        read(tmp_path / "t.xlsx")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            'region,age,risk\nNA,0+,"1,234"\nTromsø,0+,2',
            "line 2, column 'risk': '1,234' is ambiguous",
        ),
        (CLEAN.replace("0-39", "5-Sep"), "line 2, column 'age': '5-Sep' is a date"),
        (CLEAN.replace("0.5", ""), "line 3, column 'risk': the cell is empty"),
        (CLEAN.replace("0.5", "0,5"), "line 3 has more cells"),
        (CLEAN.replace("40+", "39+"), r"line 2 \(NA, 0-39\) and line 3 .* overlap"),
        (CLEAN.replace("40+", "41+"), "has no row for region = 'NA', age = 40"),
        (CLEAN.replace("Tromsø", "Tromso"), "has NA, Tromso, but not 'Tromsø'"),
        (CLEAN.replace("risk", "risks"), "Did you mean 'risks'"),
        (CLEAN.replace("age", "ages"), "no header has a column 'age'"),
        ("", "the file is empty"),
    ],
    ids=range(10),
)
def test_faults_name_the_file_and_the_place(text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text, "utf-8")
    with pytest.raises(jaxsim.ModelError, match=message) as caught:
        read(tmp_path / "t.csv")
    assert "t.csv" in str(caught.value)


@pytest.mark.parametrize(
    ("keys", "options", "rows"),
    [
        (["35-49", "[50,52.5)", "70+"], {}, {35: 0, 49.9: 0, 50: 1, 52.4: 1, 1e6: 2}),
        ([1, 2], {}, {1.99: 0, 2: 1, 2.99: 1}),
        ([0, 5, 20], {"steps": True}, {4.9: 0, 19: 1, 300: 2}),
        ([10, 20], {"extend": True}, {-5: 0, 15: 0, 16: 1, 99: 1}),
    ],
)
def test_bands(keys, options, rows):
    assert {at: look_up(keys, at, **options) for at in rows} == rows


@pytest.mark.parametrize("at", [0.5, 3])
def test_a_value_outside_every_band(at):
    with pytest.raises(jaxsim.ModelError, match=f"table 't' .* has no row for k = {at}"):
        look_up([1, 2], at)


def test_the_moon_authors_files(shared):
    folder = shared / "data/moon_authors_files"
    wide = {"key": "sex", "value": "qx", "columns": {"F": "female", "M": "male"}}
    tables = {
        "life": {
            "file": folder / "Lifetable_Norway_2017.csv",
            "keys": ["sex", "age"],
            "wide": wide,
        },
        "fits": {
            "file": folder / "TransitionParamsFemale.csv",
            "keys": ["transtition", "age_start"],
        },
    }
    formula = "life.qx(sex = 'male', age = 3) + fits.mean1(transtition = 'N_OW', age_start = 2)"
    assert evaluated(formula, tables=tables) == 0.000161 + 3.162379


def from_text(tmp_path, text, formula="t.v", sections=None, **options):
    (tmp_path / "t.csv").write_text(text.replace(" ", "\n"), "utf-8")
    table = {"file": tmp_path / "t.csv", **options}
    sections = {"strata": {"sex": ["female", "male"]}, **(sections or {})}
    return evaluated(formula, tables={"t": table}, **sections)


CALENDAR = {"time": {"cycles": 1, "start_year": 2020}}


@pytest.mark.parametrize(
    ("text", "keys", "column"),
    [
        ("age,Sex,v 0+,female,2", ["age"], "sex"),
        ("age,gender,v 0+,F,2", ["age"], "gender"),
        ("sex,age,v female,65+,2 male,65+,2", ["sex"], "age"),
        ("age,year,v 0,2020,2 1,2021,3", ["age"], "year"),
        ("age,state,v 0+,alive,2", ["age"], "state"),
        ("age,scenario,v 0+,treated,2", ["age"], "scenario"),
    ],
)
def test_a_column_that_says_whom_a_row_is_for_but_is_no_key(tmp_path, text, keys, column):
    with pytest.warns(jaxsim.ModelWarning, match=f"t.csv: the column '{column}' .* not among"):
        assert from_text(tmp_path, text, sections=CALENDAR, keys=keys) == 2


@pytest.mark.parametrize(
    ("text", "keys", "formula"),
    [
        ("age,sex,year,state,v 0+,Both,2019,Ohio,2", ["age"], "t.v"),
        ("sex,age female,1 male,3", ["sex"], "t.age"),
        ("age_from,age,v 0,infants,2", ["age_from"], "t.v(age_from = age)"),
    ],
)
def test_a_column_that_describes_or_is_read_is_no_omitted_key(tmp_path, text, keys, formula):
    assert from_text(tmp_path, text, formula, CALENDAR, keys=keys) == 2


@pytest.mark.parametrize("option", ["steps", "extend"])
def test_a_misspelt_level_whose_gap_other_rows_fill(tmp_path, option):
    text = "sex,age,v female,0,1 male,0,1 femal,50,3 male,50,3 both,70,9"
    options = {"keys": ["sex", "age"], option: True}
    with pytest.warns(jaxsim.ModelWarning, match="line 4, column 'sex'.* mean 'female'") as caught:
        assert from_text(tmp_path, text, "t.v(age = 50)", **options) == 2
    assert len(caught) == 1
    assert from_text(tmp_path, text + " femal,0,5", "t.v(age = 50)", **options) == 2
    with pytest.raises(jaxsim.ModelError, match="fill in numeric keys only"):
        from_text(tmp_path, "sex,v male,1", keys=["sex"], **{option: True})


@pytest.mark.parametrize(
    ("row", "keys", "leave_out", "message", "people"),
    [
        ("male,0,no", ["sex"], {"ill": 1}, "nobody out for ill = '1'. The column has no", 1.5),
        ("male,0,no", [], {}, "'sex' .* records are pooled over it", 3),
        ("M,0,no", ["sex"], {}, "line 4.* no 'M'.* mean 'male'", 1),
        ("male,999,no", ["sex", "age"], {}, "1 of 3 records are left out", 1),
    ],
)
def test_records_that_are_not_summed_as_meant(tmp_path, row, keys, leave_out, message, people):
    text = f"sex,age,ill female,0,no male,0,no {row}"
    records = {"state": "'Alive'", "leave_out": leave_out}
    with pytest.warns(jaxsim.ModelWarning, match=message):
        assert from_text(tmp_path, text, "t.people", keys=keys, records=records) == people


def test_options_that_do_not_apply_to_the_source(tmp_path):
    (tmp_path / "t.csv").write_bytes(SAVED["byte-order mark"])
    assert read(tmp_path / "t.csv", encoding="UTF8") == 10.1875
    with pytest.warns(jaxsim.ModelWarning, match="'cp1250' is not used.* marked as UTF-8"):
        assert read(tmp_path / "t.csv", encoding="cp1250") == 10.1875
    pd.read_csv(tmp_path / "t.csv", na_filter=False).to_excel(tmp_path / "t.xlsx", index=False)
    with pytest.warns(jaxsim.ModelWarning, match="is not used, since this is a workbook"):
        read(tmp_path / "t.xlsx", encoding="cp1250")
    with pytest.warns(jaxsim.ModelWarning, match="'sheet' does not apply to a DataFrame"):
        look_up([1], 1, sheet="Risks")
    with pytest.raises(jaxsim.ModelError, match="has two columns called 'v'"):
        from_text(tmp_path, "v,V 1,2")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("k,v 0,1.234 1,0.5", 1.234),
        ("k;v 0;1.234 1;0.5", 1.234),
        ("k;v 0;1.234 1;1.234.567", 1234),
        ("k;v;w 0;1.234;1.000,5 1;2;3", 1234),
        ("k;v 0;-1,234 1;0,5", -1.234),
        ("k,v 0,1.234e-05 1,", 0.00001234),
    ],
)
def test_a_mark_that_could_group_thousands_follows_the_other_cells(tmp_path, text, expected):
    assert from_text(tmp_path, text, "t.v(k = 0)", keys=["k"]) == expected


def test_an_overlap_between_batches_of_rows(monkeypatch):
    monkeypatch.setattr("jaxsim.data.index._CELLS_AT_ONCE", 2)
    assert [look_up([0, 1, "2-5", 6, 7], at) for at in (1, 4, 7)] == [1, 2, 4]
    with pytest.raises(jaxsim.ModelError, match=r"row 2 \(1\) and row 6 \(1-6\) overlap"):
        look_up([0, 1, "2-5", 6, 7, "1-6", 0], 0)
