"""Baker's quadratic and cubic generalizations of the beta distribution, for JAX and NumPyro."""

from jaxbeta import cubic, densities, special
from jaxbeta.api.compare import compare
from jaxbeta.api.fit import fit
from jaxbeta.api.fit_batch import fit_batch
from jaxbeta.api.fit_counts import fit_counts
from jaxbeta.api.fit_intervals import fit_intervals
from jaxbeta.api.fit_many import fit_many
from jaxbeta.api.posterior import posterior, posterior_batch, posterior_counts
from jaxbeta.api.regress import regress
from jaxbeta.api.regress_design import regress_design
from jaxbeta.distributions.appendices import CubicUniform, Quadratic
from jaxbeta.distributions.compound import CompoundBinomial
from jaxbeta.distributions.families import Beta, CBeta, QBeta, SCBeta, SQBeta
from jaxbeta.distributions.greater import probability_greater
from jaxbeta.distributions.inflated import ZeroOneInflated
from jaxbeta.distributions.rescaled import Rescaled
from jaxbeta.distributions.transform import CubicTransform
from jaxbeta.distributions.truncated import Truncated
from jaxbeta.distributions.updated import Updated
from jaxbeta.results import version1 as _version1  # noqa: F401  (it lets old pickles open)
from jaxbeta.results.comparison import Comparison
from jaxbeta.results.design import DesignFit
from jaxbeta.results.fit import Fit
from jaxbeta.results.posterior import Posterior
from jaxbeta.results.regression import Regression
from jaxbeta.results.storage import restore
from jaxbeta.results.table import FitTable
from jaxbeta.search.newton import newton
from jaxbeta.search.status import Status

__version__ = "0.1.0"

__all__ = [
    "Beta",
    "CBeta",
    "Comparison",
    "CompoundBinomial",
    "CubicTransform",
    "CubicUniform",
    "DesignFit",
    "Fit",
    "FitTable",
    "Posterior",
    "QBeta",
    "Quadratic",
    "Regression",
    "Rescaled",
    "SCBeta",
    "SQBeta",
    "Status",
    "Truncated",
    "Updated",
    "ZeroOneInflated",
    "compare",
    "cubic",
    "densities",
    "fit",
    "fit_batch",
    "fit_counts",
    "fit_intervals",
    "fit_many",
    "newton",
    "posterior",
    "posterior_batch",
    "posterior_counts",
    "probability_greater",
    "regress",
    "regress_design",
    "restore",
    "special",
]
