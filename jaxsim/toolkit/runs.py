"""The engines, the driver, and what is known of their results."""

from jaxsim import options
from jaxsim.analysis.decision.frontier import DOMINATED, EXTENDED, FRONTIER, TIE
from jaxsim.analysis.decision.settings import USUAL_THRESHOLDS
from jaxsim.engines.cohort.dated_averages import DatedAverages
from jaxsim.engines.cohort.scenarios import CohortModel
from jaxsim.engines.cohort.trace import run_cohort
from jaxsim.engines.totals import count_people
from jaxsim.options import Options, check_options, track_progress
from jaxsim.result import open_result
from jaxsim.results.frames import DISCOUNTED
from jaxsim.results.scenario_result import ScenarioResult
from jaxsim.runner.driver import Driver, list_run_warnings
from jaxsim.runner.engines import choose_engine, name_engine
