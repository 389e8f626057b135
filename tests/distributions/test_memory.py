"""Memory grows with the points, and not with them times the members or nodes behind each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxbeta as jb
from jaxbeta.distributions.predictive import Mixture
from references import in_numpy
from tests.invariants.distributions import predictive
from tests.marks import exhaustive, slow

MIXTURE = Mixture("scbeta", np.tile([2, 3, 0.3, 0.7], (2048, 1)), np.full(2048, -np.log(2048)))
COUNTS = jb.CompoundBinomial(jb.SCBeta(2.0, 3.0, 0.3, 0.7), 30)
WORK = {
    "predictive": jax.grad(lambda x: MIXTURE.log_prob(x).sum()),
    "counts": COUNTS.log_prob,
    "mapped predictive": jax.vmap(MIXTURE.log_prob),
    "predictive quantiles": MIXTURE.icdf,
    "count tails": COUNTS.cdf,
    "posterior means": COUNTS.posterior_mean,
    "moments": jax.grad(lambda alpha: jb.CBeta(alpha, 3.0, 0.3, 0.7).moment(0.5).sum()),
    "truncated means": lambda alpha: jb.Truncated(jb.Beta(alpha, 3.0), 0.3, 0.7).mean,
}
FIRST, SECOND, *OTHERS = WORK


@pytest.mark.parametrize("name", [FIRST, *slow(SECOND), *exhaustive(*OTHERS)])
def test_a_million_points_need_under_a_gigabyte(name):
    compiled = jax.jit(WORK[name]).lower(jax.ShapeDtypeStruct((10**6,), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1e9


@pytest.mark.slow
def test_slices_join_up():
    alphas = np.linspace(1, 5, 2501 * 2).reshape(2, -1)
    total_and_gradient = jax.jit(
        jax.value_and_grad(lambda a: jb.Beta(a, 3.0).moment(-0.5) @ jnp.ones(2501) @ jnp.ones(2))
    )
    true = np.exp(special.betaln(alphas - 0.5, 3) - special.betaln(alphas, 3))
    rates = sum(
        sign * special.psi(alphas + shift)
        for sign, shift in ((1, -0.5), (-1, 2.5), (-1, 0), (1, 3))
    )
    total, gradient = total_and_gradient(alphas)
    assert_allclose(total, true.sum(), rtol=1e-11)
    assert_allclose(gradient, true * rates, rtol=1e-9)


@pytest.mark.slow
def test_a_mixture_has_two_derivatives_in_its_members_and_its_value():
    def truth(alpha, x):
        d = predictive(np.array(alpha))
        return special.logsumexp(in_numpy.logpdf("scbeta", x, *d.members.T) + d.log_weights)

    def ours(both):
        return predictive(both[0]).log_prob(both[1])

    at = np.array([2.5, 0.4])
    assert_allclose(jax.jit(ours)(at), truth(*at), rtol=1e-12)
    curvature = in_numpy.hessian(lambda both: truth(*both), at)
    assert_allclose(jax.jit(jax.hessian(ours))(at), curvature, rtol=1e-5)


@pytest.mark.exhaustive
def test_slices_of_an_expanded_base_keep_their_places():
    rows = 2100
    alphas, low = np.linspace(1, 9, rows), np.array([[0.1], [0.6]])
    means = jb.Truncated(jb.Beta(alphas, 3.0).expand((2, rows)), low, 0.9).mean
    mass, moment = (
        special.betainc(a, 3, 0.9) - special.betainc(a, 3, low) for a in (alphas, alphas + 1)
    )
    assert_allclose(means, alphas / (alphas + 3) * moment / mass, rtol=1e-10)
