"""The prior of a posterior that was stored without it."""

import jax
import numpy as np
from numpyro.distributions import Beta, Distribution, LogNormal

from jaxbeta.bayes.prior import Priors
from jaxbeta.fitting.likelihoods.prior import named
from jaxbeta.fitting.source import Source
from jaxbeta.law import FAMILIES
from jaxbeta.runtime.host import host_scope
from jaxbeta.storage.state import State


@host_scope()
def earlier_priors(state: State, source: Source) -> Priors:
    """That on α and β was always the same. A batch kept no trace of any on γ and δ."""
    given: dict[str, Distribution] = {"mean": Beta(1.0, 1.0), "concentration": LogNormal(3.0, 3.0)}
    if of_map := named(source.problem.prior if source.problem else None):
        given |= {"gamma": Beta(4.0, 4.0), "delta": Beta(2.5, 4.0)} if of_map == "weak" else of_map
    priors = jax.device_get(Priors(given).used_by(FAMILIES[state["family"]]))
    batch = np.shape(state["numbers"]["status"])
    return priors.for_each_row(batch) if batch else priors
