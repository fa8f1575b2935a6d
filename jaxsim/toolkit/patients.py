"""The patient kernel's program, and the lives that it stores for a workbook."""

from jaxsim.engines.patients.program import (
    ByState,
    CheckedFormula,
    NumberStart,
    PatientHazard,
    Reward,
    SetMove,
    name_place,
)
from jaxsim.engines.patients.simulator import PatientSimulator, prepare_patients
from jaxsim.engines.patients.stored import (
    MOVE_CHOICE,
    MOVE_TIME,
    StoredLives,
    name_luck,
    name_offer_luck,
    name_start_choice,
)
