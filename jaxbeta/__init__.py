"""Baker's quadratic and cubic generalizations of the beta distribution, for JAX and NumPyro."""

from jaxbeta import cubic, densities, special
from jaxbeta.distributions.appendices import CubicUniform, Quadratic
from jaxbeta.distributions.compound import CompoundBinomial
from jaxbeta.distributions.families import Beta, CBeta, QBeta, SCBeta, SQBeta
from jaxbeta.distributions.inflated import ZeroOneInflated
from jaxbeta.distributions.rescaled import Rescaled
from jaxbeta.distributions.transform import CubicTransform
from jaxbeta.fitting.batch import fit_batch
from jaxbeta.fitting.comparison import compare
from jaxbeta.fitting.counts import fit_counts
from jaxbeta.fitting.intervals import fit_intervals
from jaxbeta.fitting.many import fit_many
from jaxbeta.fitting.result import Fit
from jaxbeta.fitting.single import fit
from jaxbeta.fitting.status import Status
from jaxbeta.regression.design import regress_design
from jaxbeta.regression.interface import regress

__version__ = "0.1.0"

__all__ = [
    "Beta",
    "CBeta",
    "CompoundBinomial",
    "CubicTransform",
    "CubicUniform",
    "Fit",
    "QBeta",
    "Quadratic",
    "Rescaled",
    "SCBeta",
    "SQBeta",
    "Status",
    "ZeroOneInflated",
    "compare",
    "cubic",
    "densities",
    "fit",
    "fit_batch",
    "fit_counts",
    "fit_intervals",
    "fit_many",
    "regress",
    "regress_design",
    "special",
]
