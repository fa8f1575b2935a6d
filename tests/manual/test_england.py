from pathlib import Path

import pandas as pd
import pytest

from tests.manual.reader import blocks, follow
from tests.models import pick


@pytest.mark.slow
def test_the_tutorial(command):
    follow("england.md", command)
    lines = set(Path("obesity/model.toml").read_text("utf-8").splitlines())
    quoted = [text for language, _, text in blocks("england.md") if language == "text"]
    assert all(set(text.splitlines()) <= lines for text in quoted[:2])
    dalys = pick(pd.read_csv("results/obesity/measures.csv"), measure="daly", sex="all")
    averted = -dalys.set_index("scenario").difference
    assert 0 < max(averted.tax, averted.drug) < averted.both < averted.tax + averted.drug
    tornado = pd.read_csv("results/obesity-sensitivity/tornado.csv")
    assert set(tornado.input) == {"tax_effect", "rr_diabetes"}
    assert Path("obesity.xlsx").exists()
