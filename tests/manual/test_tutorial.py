from pathlib import Path

from tests.manual.reader import follow


def test_the_tutorial(command):
    _, printed = follow("tutorial.md", command)
    assert not any(errors for _, errors in printed.values())
    assert "recovery_rate" in Path("results/prevention/parameters.csv").read_text()
    assert Path("prevention.xlsx").exists()
