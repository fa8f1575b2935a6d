"""What the sibling packages may use, beside the public names, `process` and `passes`.

It is no public interface. Its modules are apart so that an estimator need not load JAX, nor a
workbook Matplotlib. This one has errors, limits, locations and types of arrays.
"""

from jaxsim import limits
from jaxsim.arrays import Array, Floats, Integers, Mask, Namespace, special
from jaxsim.errors import join_names, locate_errors, quote, unknown
from jaxsim.location import NOWHERE, key_path, label_location
from jaxsim.results.statistic import PERCENTILES
from jaxsim.sampling.distributions import Z95
