import re
from pathlib import Path

from tests.manual.reader import follow


def test_diseases(command):
    names, printed = follow("diseases.md", command)
    assert not any(errors for _, errors in printed.values())
    written = {file.stem for file in Path("results/stroke").iterdir()}
    assert {"outcomes", "conditions", "hazard_ratios", "subgroups", "events", "report"} <= written
    assert names["cases"].upper.item() < 0
    assert re.search("Engines +cohort, micro, event", command("check", "stroke.toml")[1])
