"""Loaded models, their scenarios, the file's schema and its distributions."""

from jaxsim.analysis.row_indexes import find_picks
from jaxsim.loading import Document, LoadedModel, assemble, select_scenarios
from jaxsim.lowering import uncertainty
from jaxsim.lowering.scenario import Scenario, select_inherited
from jaxsim.lowering.tables import TableCache
from jaxsim.lowering.uncertainty import evaluate_table_argument, number_dirichlet_sets
from jaxsim.model import ModelSource, open_model, publish_model
from jaxsim.sampling.distributions import build_prior
from jaxsim.sampling.priors import Prior
from jaxsim.spec import schema
from jaxsim.spec.calibration import CurveSpec, FittedSpec, TargetsSpec
from jaxsim.spec.overlay import Sections, apply_overlay
from jaxsim.spec.schema import SPREAD_KEYS, as_parameter, as_table, validate_section
from jaxsim.spec.sections import Noted
