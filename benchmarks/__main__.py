"""Runs the benchmarks named, or all, each in a process of its own: `python -m benchmarks micro`."""

import os
import subprocess
import sys
from pathlib import Path

known = [path.stem for path in sorted(Path(__file__).parent.glob("[a-z]*.py"))]
known.remove("timing")
if unknown := set(sys.argv[1:]) - set(known):
    sys.exit(f"There is no benchmark '{min(unknown)}'. Choose from {', '.join(known)}.")
# Without a cache, so that compile times are real.
environment = {
    key: setting for key, setting in os.environ.items() if "COMPILATION_CACHE" not in key
}
failed = False
for name in sys.argv[1:] or known:
    print(f"\n== {name}", flush=True)
    failed |= bool(subprocess.call([sys.executable, "-m", f"benchmarks.{name}"], env=environment))
sys.exit(failed)
