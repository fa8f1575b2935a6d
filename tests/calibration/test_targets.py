import numpy as np
import pandas as pd
import pytest

from calibration.targets.reading import read_targets
from jaxsim import ModelError

PUBLISHED = """\
Table 3: weight by year
Year;Sex;Age group;Thin;Fine;Heavy;Base
2001;All;16+;2;58;40;900
2001;F;16-44;3,5;66,5;30;500
2001;F;45+;;49,9;50;400
2002;F;16-44;2;68;;450
"""
DECLARATION = """\
file = "table.csv"
columns = { age = "Age group", n = "Base" }
states = { Lean = ["Thin", "Fine"], Heavy = "Heavy" }
levels.sex = { F = "female" }
leave_out = { sex = "all" }
percent = true
design_effect = 1.5
"""


def test_a_published_table_is_read_by_its_declaration(tmp_path):
    (tmp_path / "table.csv").write_text(PUBLISHED, encoding="utf-16")
    (tmp_path / "table.toml").write_text(DECLARATION)
    targets = read_targets(tmp_path / "table.toml")
    table = targets.table
    assert (targets.strata, targets.clocks) == (("sex",), ["age", "year"])
    assert list(table.state) == ["Lean", "Heavy", "Lean", "Heavy", "Lean"]
    assert list(table.value) == pytest.approx([0.7, 0.3, 0.499, 0.5, 0.7])
    assert list(table["sample"]) == [0, 0, 1, 1, 2]
    assert list(table.age_upper) == [45, 45, np.inf, np.inf, 45]
    assert set(table.sex) == {"female"}
    assert set(table.design_effect) == {1.5}
    assert targets.place(2).endswith("table.csv, line 5")
    notes = " ".join(targets.notes)
    for said in ("1 of 4 rows are left out", "1 empty cells of 'Thin'", "1 rows give no value"):
        assert said in notes


def test_a_percent_sign_is_not_divided_twice():
    frame = pd.DataFrame({"cycle": [1, 2], "state": "A", "value": ["25%", "30"], "se": ["1%", "2"]})
    table = read_targets({"file": frame, "percent": True}).table
    assert table[["value", "se"]].to_numpy().tolist() == [[0.25, 0.01], [0.3, 0.02]]


def test_a_word_that_chooses_no_row_is_noted():
    frame = pd.DataFrame({"sex": ["F", "both"], "cycle": 1, "state": "A", "value": 0.5})
    [note] = read_targets({"file": frame, "leave_out": {"sex": "bth"}}).notes
    assert note.endswith("no row has sex = bth, which 'leave_out' names")


def test_rows_are_kept_by_band():
    frame = pd.DataFrame({"year": range(1990, 2000), "state": "A", "value": 0.5})
    targets = read_targets({"file": frame, "keep": {"year": ["1992-1993", 1998]}})
    assert list(targets.table.year) == ["1992", "1993", "1998"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("2,A,25,100", "line 3: a prevalence of 25 is more than 1"),
        ("2,A,-0.1,100", "line 3: a prevalence of -0.1 is negative"),
        ("2,A,,100", "line 3: 'value' is empty"),
        ("2,A,half,100", "line 3, column 'value': 'half' is not a number"),
        ("2,A,0.5,0", "line 3: 'n' is 0"),
        ("2,,0.5,100", "line 3: a prevalence needs a 'state'"),
        ("soon,A,0.5,100", "line 3, column 'cycle'"),
        ("1, a ,0.4,100", "line 3: the target 'A' stands in line 2 already"),
    ],
)
def test_a_bad_target_is_named_by_its_line(tmp_path, line, message):
    (tmp_path / "t.csv").write_text(f"cycle,state,value,n\n1,A,0.5,100\n{line}\n")
    with pytest.raises(ModelError, match=message):
        read_targets(tmp_path / "t.csv")


def test_a_misspelt_declaration_suggests_the_key():
    with pytest.raises(ModelError, match="Did you mean 'percent'"):
        read_targets({"file": "x.csv", "percents": True})


def read_rows(declaration=None, **columns):
    frame = pd.DataFrame({"cycle": [1, 2], "state": "A", "value": 0.5, **columns})
    return read_targets({"file": frame, **(declaration or {})}, strata=[])


def test_scenarios_and_subgroups_are_separate_samples():
    frame = pd.DataFrame(
        [("", "A", ""), ("Base", "B", "all"), ("drug", "A", ""), ("drug", "A", "sick")],
        columns=["scenario", "state", "among"],
    )
    targets = read_targets(frame.assign(cycle=1, value=0.5))
    assert list(targets.table["sample"]) == [0, 0, 1, 2]
    assert list(targets.table.scenario) == ["base", "base", "drug", "drug"]
    assert (targets.strata, targets.qualifiers) == ((), ["scenario", "among"])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"sex": "female"}, "the column 'sex' is ignored. It is no stratum"),
        ({"imd": [1, 5]}, "the column 'imd' is ignored"),
        ({"amoung": "sick"}, "'amoung' is ignored. Did you mean 'among'"),
        ({"design efect": 2}, "Did you mean 'design_effect'"),
        ({"weight": [1, 2]}, "'weight' is ignored. A row counts by its 'n'"),
        ({"sample": 100}, "The size of a sample is 'n'"),
        ({"lower": 0.4, "n": 100}, "'lower' is ignored. Give a 95% interval as 'se'"),
        ({"measure": "deaths", "n": 1000}, "row 1: 'n' is ignored for 'deaths'"),
        ({"measure": "incidence", "n": 90, "se": 0.1}, "'n' is ignored for an incidence"),
    ],
)
def test_what_has_no_effect_is_named(columns, message):
    [warning] = read_rows(**columns).warnings
    assert message in warning


def test_what_only_describes_a_row_is_passed_over():
    columns = {"Notes": "x", "source_page": 3, "sex": "All", "spare": None, "area": ["N", "S"]}
    targets = read_rows({"keep": {"area": "N"}}, **columns, se=0.05, lower=0.4, upper=0.6)
    assert targets.warnings == ()


def test_a_declaration_that_has_no_effect_is_named():
    [warning] = read_rows({"columns": {"yeer": "when"}}, when=2001).warnings
    assert "'yeer' is ignored. Did you mean 'year'" in warning
    [note] = read_rows({"levels": {"state": {"a": "Ill", "bb": "Well"}}}).notes
    assert note.endswith("no row has state = bb, which 'levels' names")
    [warning] = read_rows({"percent": True}, measure="deaths").warnings
    assert "'deaths' is a total, but percent = true" in warning
    frame = pd.DataFrame({"cycle": [1], "ill": 0.2, "well": 0.8, "se": 0.01})
    wide = read_targets({"file": frame, "states": {"Ill": "ill"}}, strata=[])
    assert [len(wide.warnings), len(wide.notes)] == [1, 1]
    assert "'se' is ignored" in wide.warnings[0]
    assert wide.notes[0].endswith("these columns are not read: well")
