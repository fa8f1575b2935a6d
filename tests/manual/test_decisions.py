import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.manual.reader import PAGES, follow


def years(risk):
    return np.trapezoid((1 - risk) ** np.arange(11))


def test_the_page(command):
    names, printed = follow("decisions.md", command)
    assert not any(errors for _, errors in printed.values())
    drawn, varied = (" ".join(out.split()) for out, _ in printed.values())
    assert "At 30,000 per QALY, drug is the best choice" in drawn

    price = (0.8 * 30_000 - 1000) * (1 - years(0.1) / years(0.07))
    assert list(names["result"].flips.flip) == pytest.approx([price])
    assert f"changes to base if price rises above {price:,.0f} or ratio rises above" in varied
    assert Path("results/price/flips.csv").exists() and names["figure"].axes
    folder = Path("results/drug-sensitivity")
    assert "ratio matters most" in (folder / "report.html").read_text("utf-8")
    assert (folder / "two_way.png").exists()

    # Each table that the page names is written, and the page names each of its columns.
    text = PAGES["decisions.md"].read_text("utf-8")
    files = {path.name: path for path in Path("results").glob("drug*/*.csv")}
    elsewhere = {"agreement.csv", "outcomes_by_cycle.csv", "cost_draws.csv", "effect_draws.csv"}
    elsewhere.add("parameters.csv")  # whose columns are the inputs
    for name in set(re.findall(r"`(\w+\.csv)`", text)) - elsewhere:
        columns = {re.sub(r"\d+$", "T", column) for column in pd.read_csv(files[name], nrows=0)}
        assert [n for n in columns if f"`{n.removeprefix('total_')}`" not in text] == []
