"""Times the export of workbooks and, with --verify, their recalculation in LibreOffice.

python -m benchmarks.workbook [--verify] [MODEL...]

Without a model: the reference MOON if ../shared is there, and the bundled models.
"""

import argparse
import re
import tempfile
import time
import zipfile
from pathlib import Path

import cohort_xlsx
from benchmarks.timing import SHARED

MOON = SHARED / "models" / "moon"
USUAL = ["sick-sicker", str(MOON) if MOON.is_dir() else "moon", "us-adults"]


def formulas_in(path: Path) -> int:
    with zipfile.ZipFile(path) as archive:
        sheets = [name for name in archive.namelist() if re.search(r"worksheets/[^/]+$", name)]
        return sum(archive.read(name).count(b"<f>") for name in sheets)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=USUAL)
    parser.add_argument("--verify", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for model in options.models:
            wall, cpu = time.perf_counter(), time.process_time()
            path = cohort_xlsx.write(model, Path(folder) / "model.xlsx")
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            size = f"{formulas_in(path):,} formulas, {path.stat().st_size / 1e6:.1f} MB"
            print(f"{Path(model).name}: {size}, written in {wall:.1f} s ({cpu:.1f} s of CPU)")
            if options.verify:
                start, actual = time.perf_counter(), cohort_xlsx.verify(path)
                verdict = "verified" if actual.passed else "NOT verified"
                seconds = time.perf_counter() - start
                print(f"  {verdict} in {seconds:.0f} s, largest difference {actual.difference:.1e}")


if __name__ == "__main__":
    main()
