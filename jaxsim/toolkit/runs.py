"""The engines, the driver, and what is known of their results."""

from jaxsim import options
from jaxsim.analysis.decision.frontier import DOMINATED, EXTENDED, FRONTIER, TIE
from jaxsim.analysis.decision.settings import USUAL_THRESHOLDS
from jaxsim.engines.cohort.dated_averages import DatedAverages
from jaxsim.engines.cohort.scenarios import CohortArrays, CohortLayout, CohortModel, run_cohort
from jaxsim.engines.protocol import Batch, InvalidDraws, Sampling, ignore_progress
from jaxsim.engines.totals import Totals, count_people
from jaxsim.options import Options, check_options, track_progress
from jaxsim.parallel.devices import IN_FIXED_ORDER
from jaxsim.result import open_result
from jaxsim.results.frames import DISCOUNTED
from jaxsim.results.scenario_result import ScenarioResult
from jaxsim.runner.driver import Driver, list_run_warnings
from jaxsim.runner.engines import choose_engine, name_engine
