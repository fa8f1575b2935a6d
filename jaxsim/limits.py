"""Sizes past which input is refused at once. `docs/model-format.md` lists them for users."""

from jaxsim.errors import ModelError

FORMULA_CHARACTERS = 50_000
FORMULA_NESTING = 500
FORMULA_CHAIN = 2_000  # named formulas, each of which reads the next
FORMULA_DEPTH = 30_000  # steps, each of which needs the next
FORMULA_STEPS = 200_000
STATES = 1_000
JOINT_STATES = 512
CONDITIONS = 200
ATTRIBUTES = 200  # with the risk factors
VARIABLES = 1_000
LEVELS = 100
BINS = 1_000
EVENTS = 1_000  # in one life
WARM_UPS = 5_000  # of one person
CYCLES = 20_000
CYCLE_YEARS = 1_000
AGE = 200
STRATA = 10_000
SCENARIOS = 500
MODEL_BYTES = 10_000_000
TABLE_BYTES = 200_000_000
TABLE_ROWS = 2_000_000
RECORDS = 10_000_000
RECORD_BYTES = 1_000_000_000
TABLE_COLUMNS = 2_000
CELLS = 50_000_000
COHORT_CELLS = 4_000_000_000  # of a tensor cohort, in all its rows
AXIS_LEVELS = 50_000
EVENT_CELLS = 20_000_000  # in one table of the event engine
PILOT_EVENTS = 12_000_000
PEOPLE = 4_000_000_000
PEOPLE_WITH_CAPACITY = 200_000_000
PATIENTS_WITH_CAPACITY = 20_000_000
RUNS = 10_000_000
KEPT_NUMBERS = 500_000_000
HISTORY_ROWS = 20_000_000


def refuse_above(limit: int, amount: float, what: str) -> None:
    if amount > limit:
        shown = f"{amount:,.0f}" if amount < 1e15 else "over 10^15"
        raise ModelError(f"too many {what}: {shown}, and the limit is {limit:,}")
