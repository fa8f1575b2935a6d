"""A model as a live Excel workbook, and the way back from one.

    cohort_xlsx.write("moon", "moon.xlsx")
    cohort_xlsx.verify("moon.xlsx").passed
    jaxsim.run(cohort_xlsx.read_inputs("moon", "moon.xlsx").model)

The names in `__all__` are the public interface. The modules behind them may change.
"""

from cohort_xlsx.export import write
from cohort_xlsx.readback.edits import Edits, read_inputs
from cohort_xlsx.readback.verification import Verification, verify

__all__ = ["Edits", "Verification", "read_inputs", "verify", "write"]
