"""The stored form of a learned prior; and the prior of a posterior that was stored without it."""

import jax
import numpy as np
from numpyro.distributions import Beta, Distribution, LogNormal

from jaxbeta.bayes.learned.prior import LearnedPrior, NormalMixture, mixture_of
from jaxbeta.bayes.prior import Priors
from jaxbeta.fitting.likelihoods.prior import named
from jaxbeta.fitting.source import Source
from jaxbeta.law import FAMILIES
from jaxbeta.runtime.host import host_scope
from jaxbeta.storage.state import State, read_numbers, register, stored_numbers

_OF_LEARNED = ("n_rows", "default_share", "_allowed_share")


def _learned(prior: LearnedPrior) -> State:
    numbers = {name: getattr(prior, name) for name in _OF_LEARNED}
    numbers["mixture"] = mixture_of(prior)._asdict()
    return stored_numbers(numbers) | {"family": prior.family}


def _read_learned(state: State) -> LearnedPrior:
    numbers = read_numbers(state)
    own = {name: numbers[name] for name in _OF_LEARNED}
    return LearnedPrior(**own, _mixture=NormalMixture(**numbers["mixture"]), family=state["family"])


register(LearnedPrior, "learned prior", _learned, _read_learned)


@host_scope()
def earlier_priors(state: State, source: Source) -> Priors:
    """That on α and β was always the same. A batch kept no trace of any on γ and δ."""
    given: dict[str, Distribution] = {"mean": Beta(1.0, 1.0), "concentration": LogNormal(3.0, 3.0)}
    if of_map := named(source.problem.prior if source.problem else None):
        given |= {"gamma": Beta(4.0, 4.0), "delta": Beta(2.5, 4.0)} if of_map == "weak" else of_map
    priors = jax.device_get(Priors(given).used_by(FAMILIES[state["family"]]))
    batch = np.shape(state["numbers"]["status"])
    return priors.for_each_row(batch) if batch else priors
