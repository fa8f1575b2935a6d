"""Numbers, lists and parts of a model file, in words."""

from jaxsim.report.quoting import describe_distribution, format_value, list_entries
from jaxsim.report.wording import join_series, shorten
