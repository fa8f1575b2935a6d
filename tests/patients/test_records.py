"""Patient records: their weights, ages, strata and subgroups, and files as people save them."""

import numpy as np
import pandas as pd
import pytest

import jaxsim
from tests.models import pick, value
from tests.patients.cases import alive, assert_near, mortal, run

RECORDS = pd.DataFrame(
    {
        "Sex": ["F", "m", "f", "M"],
        "Age": [60, 70, 75, 78],
        "BMI": [22, 31, 27, 35],
        "smoker": ["no", "Yes", "yes", "no"],
        "w": [3, 1, 2, 2],
    }
)


def patients(records=RECORDS, **sections):
    return alive(**{"population": {"records": {"data": records, "weight": "w"}}, **sections})


@pytest.mark.parametrize("engine", ["micro", "event"])
def test_people_are_shared_by_weight_and_live_to_their_own_end(engine):
    model = patients(
        time={"end_age": 80},
        strata={"sex": ["f", "m"]},
        outcomes={"x": {"start": "BMI * (smoker == 'yes')"}, "ages": {"each_cycle": {"*": "age"}}},
    )
    result = run(model, engine, 800)
    assert value(result, "life_years") == pytest.approx(
        np.average(80 - RECORDS.Age, weights=RECORDS.w)
    )
    assert value(result, "life_years", sex="m") == pytest.approx((10 + 2 * 2) / 3)
    assert value(result, "x") == pytest.approx((31 + 2 * 27) / 8)
    assert value(result, "ages", sex="m") == pytest.approx((sum(range(70, 80)) + 2 * (78 + 79)) / 3)
    assert pick(result.trace, cycle=0).people.tolist() == pytest.approx([5, 3])


def test_subgroups_have_paired_differences():
    model = mortal(
        **patients(time={"cycles": 1, "count": "end"}, states=["Alive", "Dead"]),
        parameters={"ratio": 1},
        transitions={"Alive -> Dead": "ratio * if(smoker == 'yes', 0.4, 0.1)"},
        scenarios={"drug": {"parameters": {"ratio": 0.9}}},
    )
    result = run(model, histories=8)
    rows = pick(result.subgroups, scenario="drug", attribute="smoker", discounted="no")
    assert rows.people.tolist() == pytest.approx([5, 3])
    assert (abs(rows.difference - [0.01, 0.04]) < 4 * rows.difference_se).all()
    assert (rows.difference_se < rows.se / 2).all()
    assert sorted(pick(result.histories, scenario="base", cycle=0).age) == [60] * 3 + [
        70,
        75,
        75,
        78,
        78,
    ]


def test_in_a_population_a_record_joins_its_year_of_birth():
    model = patients(time={"cycles": 2}, outcomes={"x": {"start": "bmi"}})
    model["population"] |= {"ages": [60, 79], "size": 800}
    result = run(model, people=4_000)
    start = pick(result.trace, cycle=0).query("people > 0")
    assert dict(zip(start.age, start.people, strict=True)) == {60: 300, 70: 100, 75: 200, 78: 200}
    assert_near(result.outcomes, np.average(RECORDS.BMI, weights=RECORDS.w), "x")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bmi,w\n22,1\n,1\n", r"line 3, column 'bmi': the cell is empty"),
        ("bmi,w\n22,1\nNA,1\n", r"line 3, column 'bmi': 'NA' is not a number"),
        ("bmi,w\n22,1\n23,-1\n", r"line 3, column 'w': -1 is negative"),
        ("bmi,w,price\n22,1,5\n", r"a column 'price', which is also a parameter"),
        ("bmi,w,age\n22,1,50\n23,1,80\n", r"line 3, column 'age': this leaves no cycle"),
        ("bmi,weight\n22,1\n", r"no header has a column 'w'"),
    ],
)
def test_a_wrong_record_names_its_row(text, message, tmp_path):
    (path := tmp_path / "patients.csv").write_text(text)
    model = alive(
        time={"end_age": 80},
        parameters={"price": 1},
        population={"records": {"file": path, "weight": "w"}},
        outcomes={"x": {"start": "price * bmi"}},
    )
    with pytest.raises(jaxsim.ModelError, match=message):
        jaxsim.load(model)


def test_a_file_as_a_spreadsheet_saves_it_with_gaps_that_are_not_used(tmp_path):
    text = "Cohort of 2024\r\n\r\nBMI (kg/m2);Région;Note\r\n22,5;Nord;\r\n30,5;Sud;late\r\n"
    (path := tmp_path / "patients.csv").write_bytes(text.encode("utf-16"))
    model = alive(
        population={"records": {"file": path}},
        outcomes={"x": {"start": "bmi_kg_m2 * (région == 'sud')"}},
    )
    result = run(model, people=100)
    assert value(result, "x") == pytest.approx(30.5 / 2)
    assert path.as_posix() in result.record["inputs"]
