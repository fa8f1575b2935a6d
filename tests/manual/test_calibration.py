import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import calibration
from tests.manual.reader import PAGES, follow


def prevalence_and_survival(onset, fatality, cycle):
    matrix = [[1 - onset, onset, 0], [0, 1 - fatality, fatality], [0, 0, 1]]
    well, ill, _ = np.linalg.matrix_power(matrix, cycle)[0]
    return {"prevalence": ill / (well + ill), "survival": well + ill}


def test_the_page_on_calibration(command):
    names, printed = follow("calibration.md", command)
    assert not any(errors for _, errors in printed.values())
    targets = pd.read_csv("targets.csv")

    def loss(point):
        p = np.array([prevalence_and_survival(*point, t.cycle)[t.measure] for t in rows])
        return -targets.n @ (targets.value * np.log(p) + (1 - targets.value) * np.log1p(-p))

    rows = list(targets.itertuples())
    best = minimize(loss, [0.1, 0.1], method="Nelder-Mead", options={"xatol": 1e-9}).x
    fit, checked = names["fit"], names["checked"]
    assert list(fit.estimates.value) == pytest.approx(best, abs=1e-5)
    pd.testing.assert_frame_equal(pd.read_csv("fitted/estimates.csv"), fit.estimates)
    assert pd.read_csv("results/fitted/outcomes.csv").se.min() > 0

    expected = [prevalence_and_survival(*best, cycle)["prevalence"] for cycle in (3, 7)]
    assert list(checked.validation.value) == pytest.approx([0.2, 0.32])
    assert list(checked.validation.predicted) == pytest.approx(expected, abs=1e-4)
    pd.testing.assert_frame_equal(pd.read_csv("checked/errors.csv"), checked.errors)
    record = json.loads(Path("checked/run.json").read_text())
    assert {"published.toml", "published.csv"} <= record["inputs"].keys()
    assert record["notes"] == ["published.csv: 1 of 3 rows are left out as declared"]
    for folder, figures in (("fitted", ["fit", "residuals"]), ("checked", ["validation"])):
        report = Path(folder, "report.html").read_text("utf-8")
        assert all(f'id="figure-{name}"' in report for name in figures)

    text = PAGES["calibration.md"].read_text("utf-8") + PAGES["estimation.md"].read_text("utf-8")
    public = [
        name for subject in (fit, checked, calibration) for name in dir(subject) if name[0] != "_"
    ]
    assert [name for name in public if name not in text] == []
