"""OpenDP's exact discrete Gaussian. It takes 15 MB, so only a process that draws noise loads it."""

from opendp.domains import atom_domain, vector_domain
from opendp.measurements import make_gaussian
from opendp.metrics import l2_distance
from opendp.mod import Measurement, enable_features

enable_features("contrib")

_INTEGER_VECTORS = vector_domain(atom_domain(T="i64")), l2_distance(T="i64")


def gaussian(sigma: int) -> Measurement:
    return make_gaussian(*_INTEGER_VECTORS, scale=float(sigma))
