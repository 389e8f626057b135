"""Baker's quadratic and cubic generalizations of the beta distribution, for JAX and NumPyro."""

from jaxbeta import cubic, densities, special
from jaxbeta.bayes.fit_counts import fit_counts
from jaxbeta.bayes.learned.prior import LearnedPrior
from jaxbeta.bayes.posterior import posterior, posterior_counts
from jaxbeta.bayes.posterior_batch import posterior_batch
from jaxbeta.bayes.results import Posterior
from jaxbeta.distributions.counts.compound import CompoundBinomial
from jaxbeta.distributions.counts.updated import Updated
from jaxbeta.distributions.families import Beta, CBeta, QBeta, SCBeta, SQBeta
from jaxbeta.distributions.from_uniform import CubicUniform, Quadratic
from jaxbeta.distributions.greater import probability_greater
from jaxbeta.distributions.inflated import ZeroOneInflated
from jaxbeta.distributions.rescaled import Rescaled
from jaxbeta.distributions.transform import CubicTransform
from jaxbeta.distributions.truncated import Truncated
from jaxbeta.fitting.compare import Comparison, compare
from jaxbeta.fitting.fit import fit, fit_intervals
from jaxbeta.fitting.fit_batch import fit_batch
from jaxbeta.fitting.fit_many import FitTable, fit_many
from jaxbeta.fitting.results import Fit
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.fitting.search.newton import newton
from jaxbeta.regression.batch.discoveries import BatchTest
from jaxbeta.regression.batch.regress_batch import regress_batch
from jaxbeta.regression.batch.results import BatchRegression
from jaxbeta.regression.regress import regress
from jaxbeta.regression.regress_design import DesignFit, regress_design
from jaxbeta.regression.results import Regression
from jaxbeta.storage import restore

__version__ = "0.1.0"

__all__ = [
    "BatchRegression",
    "BatchTest",
    "Beta",
    "CBeta",
    "Comparison",
    "CompoundBinomial",
    "CubicTransform",
    "CubicUniform",
    "DesignFit",
    "Fit",
    "FitTable",
    "LearnedPrior",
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
    "regress_batch",
    "regress_design",
    "restore",
    "special",
]
