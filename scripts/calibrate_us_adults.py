"""Estimates the targets of the bundled `us-adults` from NHANES 2001-2014, and fits it to them.

    python scripts/calibrate_us_adults.py ../shared/data

Run it after `derive_us_adults.py`. Without a folder, it fits the targets that the model has.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import calibration

EXAMPLE = Path(__file__).parents[1] / "jaxsim" / "examples" / "us-adults"


def targets(folder):
    """Ages stop at 79, since from 2007 the survey gives everyone older the age of 80."""
    return calibration.estimate_prevalence(
        sorted(folder.glob("nhanes_*.csv")),
        value="bmi",
        cuts=[25, 30, 35],
        states=["NW", "OW", "OB1", "OB2"],
        rename={"F": "female", "M": "male"},
        age_bands=range(20, 81, 10),
        year="cycle_start + 1",
        weight="wt_mec",
        stratum="stratum",
        cluster="psu",
        leave_out={"pregnant": 1},
    ).targets.drop(columns=["lower", "upper"])


def main(folder=None):
    if folder:
        path = EXAMPLE / "targets.csv"
        targets(Path(folder)).to_csv(path, index=False, float_format="%.7g", lineterminator="\n")
    keep_fit(calibration.calibrate(EXAMPLE), EXAMPLE)


def keep_fit(fit, example):
    """Writes the fitted model over the example."""
    print(fit, f"deviance {fit.record['deviance']:.1f} on {fit.record['degrees_of_freedom']:.0f}")
    if not fit.converged:
        sys.exit(1)
    with tempfile.TemporaryDirectory() as scratch:
        for file in fit.save(scratch, report=False):
            if file.name == "model.toml" or file.name.startswith("fitted_"):
                shutil.copyfile(file, example / file.name)


if __name__ == "__main__":
    main(*sys.argv[1:])
