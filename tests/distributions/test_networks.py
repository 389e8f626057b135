"""What a network or a policy needs: unconstrained outputs, the entropy and the KL divergence."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import TraceMeanField_ELBO
from scipy import integrate, special, stats

import jaxbeta as jb
from references import in_numpy
from references.sweeps import CLASSES
from tests.marks import exhaustive, slow

# Ordinary shapes; a U beside a narrow peak; two sharp dips; and flat ends.
FIRST = np.array(
    [[2.6, 9.7, 0.34, 0.73], [0.4, 0.6, 0.8, 0.2], [3, 2, 0.05, 0.95], [1.5, 40, 0.01, 0.5]]
)
SECOND = np.array(
    [[1.5, 4.0, 0.6, 0.2], [90, 60, 0.4, 0.6], [2.5, 2.2, 0.1, 0.98], [0.7, 3, 0.99, 0.02]]
)


def build(name, row):
    return CLASSES[name](*row[: len(CLASSES[name].arg_constraints)])


QUICK, SLOW = [("cbeta", "sqbeta")], [("scbeta", "cbeta")]
OTHERS = [pair for pair in product(CLASSES, repeat=2) if pair not in QUICK + SLOW]


@pytest.mark.parametrize("names", [*QUICK, *slow(*SLOW), *exhaustive(*OTHERS)], ids="-".join)
def test_divergence_and_its_gradient_match_quadrature(names):
    def divergence(both):
        return dist.kl_divergence(build(names[0], both[:4]), build(names[1], both[4:]))

    def truth(both):
        return in_numpy.divergence(names, both[:4], both[4:])

    rows = np.c_[FIRST, SECOND]
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(divergence)))(rows)
    assert_allclose(values, [truth(row) for row in rows], rtol=1e-9)
    for row, gradient in zip(rows[:3], gradients, strict=False):
        step = 1e-4 * np.random.default_rng(0).uniform(-1, 1, 8)
        near, far = (truth(row + k * step) - truth(row - k * step) for k in (1, 2))
        assert_allclose(gradient @ step, (8 * near - far) / 12, rtol=1e-7)


@pytest.mark.slow
def test_divergence_from_a_flat_dip_has_the_right_gradient():
    """Fits often end on such an edge, and then serve as priors."""
    names, first, second = ("cbeta", "cbeta"), FIRST[0], np.array([3, 2.5, 0, 0.8])
    value, gradient = jax.jit(
        jax.value_and_grad(lambda row: dist.kl_divergence(jb.CBeta(*row), jb.CBeta(*second)))
    )(first)
    up, down = (in_numpy.divergence(names, first + step, second) for step in (1e-4, -1e-4))
    assert_allclose(value, in_numpy.divergence(names, first, second), rtol=1e-7)
    assert_allclose(gradient.sum(), (up - down) / 2e-4, rtol=1e-4)


@pytest.mark.exhaustive
def test_float32_has_the_gradient_in_a_flat_dip_too():
    names, first = ("cbeta", "cbeta"), FIRST[0]
    seconds = np.array([[3, 2.5, 1e-4, 0.8], [3, 2.5, 0.3, 0.8]])

    def divergence(second):
        return dist.kl_divergence(jb.CBeta(*first), jb.CBeta(*second))

    with jax.enable_x64(False):
        slopes = jax.jit(jax.vmap(jax.grad(divergence)))(seconds)[:, 2]
    up, down = (
        np.array([in_numpy.divergence(names, first, row + step * np.eye(4)[2]) for row in seconds])
        for step in (1e-6, -1e-6)
    )
    assert_allclose(slopes, (up - down) / 2e-6, rtol=1e-4)


@pytest.mark.slow
def test_the_hessian_of_the_divergence_is_the_information():
    row = FIRST[0, :3]

    def divergence(other):
        return dist.kl_divergence(jb.QBeta(*row), jb.QBeta(*other))

    def scores_squared(x):
        steps = 1e-5 * np.eye(3)
        up, down = (in_numpy.logpdf("qbeta", x, *(row + sign * steps).T) for sign in (1, -1))
        return np.outer(up - down, up - down) / 4e-10 * np.exp(in_numpy.logpdf("qbeta", x, *row))

    information = integrate.quad_vec(scores_squared, 0, 1, epsrel=1e-8)[0]
    assert_allclose(jax.jit(jax.jacrev(jax.grad(divergence)))(row), information, rtol=1e-6)


def test_divergence_reaches_numpyros_beta_and_wrappers():
    p, q = stats.beta(2, 3), stats.beta(1.5, 7)
    true = p.expect(lambda x: p.logpdf(x) - q.logpdf(x))
    for first, second in [(jb.Beta, jb.Beta), (jb.Beta, dist.Beta), (dist.Beta, jb.Beta)]:
        assert_allclose(dist.kl_divergence(first(2.0, 3.0), second(1.5, 7.0)), true)
    source = dist.Kumaraswamy(2.0, 3.0)
    ours, theirs = (dist.kl_divergence(source, kind(1.5, 7.0)) for kind in (jb.Beta, dist.Beta))
    assert ours == theirs

    def actions(*shapes, high=1.0):
        return jb.Rescaled(jb.Beta(*shapes), -np.ones(6), high).to_event(1)

    assert_allclose(dist.kl_divergence(actions(2.0, 3.0), actions(1.5, 7.0)), 6 * true)
    traced = jax.jit(lambda p, q: dist.kl_divergence(p, q))
    assert_allclose(traced(actions(2.0, 3.0), actions(1.5, 7.0)), 6 * true)
    pair = jb.Rescaled(source, 0.0, 2.0), jb.Rescaled(jb.Beta(1.5, 7.0), 0.0, 2.0)
    assert_allclose(traced(*pair), theirs)
    with pytest.raises(NotImplementedError, match="one interval"):
        dist.kl_divergence(jb.Rescaled(source, 0.0, 1.5), pair[1])
    wider = 6 * p.expect(lambda x: p.logpdf(x) - stats.beta.logpdf(x, 1.5, 7, scale=1.5))
    for divergence in (dist.kl_divergence, traced):
        assert_allclose(divergence(actions(2.0, 3.0), actions(1.5, 7.0, high=2.0)), wider)
        assert divergence(actions(2.0, 3.0, high=2.0), actions(1.5, 7.0)) == np.inf


@pytest.mark.exhaustive
@pytest.mark.parametrize(("first", "second"), [("scbeta", "cbeta"), ("cbeta", "scbeta")])
def test_divergence_on_a_part_of_the_interval_matches_quadrature(first, second):
    generator, count = np.random.default_rng(0), 12
    own, other = (
        np.r_[generator.uniform(0.7, 9, (2, count)), generator.uniform(0.05, 0.95, (2, count))]
        for _ in range(2)
    )
    gaps = np.array([np.resize([0, 1e-4, 0.3], count), np.resize([0.2, 1e-6], count)])

    def by_quadrature(own, other, gaps):
        def integrand(logit):
            x, width = special.expit(logit), 1 - gaps.sum()
            ours = in_numpy.logpdf(first, x, *own)
            theirs = in_numpy.logpdf(second, gaps[0] + width * x, *other) + np.log(width)
            return np.exp(ours) * (ours - theirs) * x * (1 - x)

        logits = np.linspace(-40, 33, 400_001)
        return np.trapezoid(integrand(logits), logits)

    def divergence(low):
        p = jb.Rescaled(CLASSES[first](*own), low, 1 - gaps[1])
        return dist.kl_divergence(p, jb.Rescaled(CLASSES[second](*other), 0.0, 1.0))

    true = [*map(by_quadrature, own.T, other.T, gaps.T)]
    assert_allclose(divergence(gaps[0]), true, rtol=1e-7)
    inner = gaps[0] + 0.01
    slopes = (divergence(inner + 1e-6) - divergence(inner - 1e-6)) / 2e-6
    assert_allclose(jax.grad(lambda low: divergence(low).sum())(inner), slopes, rtol=1e-4)


@pytest.mark.parametrize("name", CLASSES)
def test_zero_outputs_give_the_uniform(name):
    size = len(CLASSES[name].arg_constraints)
    at_zero = CLASSES[name].from_unconstrained(np.zeros((2, size)))
    assert_array_equal(
        np.transpose(list(at_zero.get_args().values())), [[1, 1, 0.5, 1 / 3][:size]] * 2
    )
    with pytest.raises(ValueError, match=f"last axis of {size} outputs"):
        CLASSES[name].from_unconstrained(np.zeros((size, 5)))


def test_swapping_outputs_mirrors_the_member():
    outputs = np.array([1.0, -0.5, 2.0, -1.0])
    member, mirrored = map(jb.CBeta.from_unconstrained, (outputs, np.array([-0.5, 1, -2, -1])))
    assert_allclose(jax.tree.leaves(member.reflect()), jax.tree.leaves(mirrored))
    assert_allclose(np.log([member.alpha, member.beta]), outputs[:2], rtol=0.01)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        pytest.param("cbeta", "bfloat16", marks=pytest.mark.slow),
        *(
            pytest.param(*case, marks=[pytest.mark.slow, pytest.mark.exhaustive])
            for case in product(CLASSES, ["bfloat16", "float32", "float64"])
            if case != ("cbeta", "bfloat16")
        ),
    ],
)
def test_any_finite_outputs_give_a_finite_policy_step(name, dtype):
    size, largest = len(CLASSES[name].arg_constraints), float(jnp.finfo(dtype).max)
    outputs = np.array(list(product([-largest, -30, -6, 0, 6, 30, largest], repeat=size)))
    outputs = jnp.asarray(outputs, dtype)

    def loss(outputs):
        policy, old = (
            jb.Rescaled(CLASSES[name].from_unconstrained(rows), -1.0, 1.0)
            for rows in (outputs, jnp.roll(outputs[::-1], 3, axis=0))
        )
        action = policy.rsample(jax.random.key(0))
        parts = policy.log_prob(action), policy.entropy(), dist.kl_divergence(old, policy)
        return jnp.stack([*parts, action, policy.mean, policy.variance, policy.log_prob(0.3)])

    @jax.jit
    def step(outputs):
        values, backward = jax.vjp(loss, outputs)
        return values, backward(jnp.ones_like(values))[0]

    values, gradient = step(outputs)
    assert values.dtype == jnp.promote_types(dtype, "float32") and np.all(values[2] >= 0)
    assert np.isfinite(values).all() and jnp.isfinite(gradient).all()


@pytest.mark.slow
def test_a_policy_step_needs_memory_in_proportion_to_its_actions():
    def loss(outputs):
        policy, old = map(jb.CBeta.from_unconstrained, outputs)
        return jnp.sum(policy.entropy() + dist.kl_divergence(old, policy))

    outputs = jax.ShapeDtypeStruct((2, 2048, 6, 4), "float64")
    assert (
        jax.jit(jax.grad(loss)).lower(outputs).compile().memory_analysis().temp_size_in_bytes < 1e8
    )


@pytest.mark.slow
def test_the_mean_field_elbo_is_exact_where_an_interval_moves():
    def model():
        numpyro.sample("x", jb.Rescaled(jb.Beta(2.0, 3.0), 0.0, 10.0))

    @jax.jit
    def loss(high):
        def guide():
            numpyro.sample("x", jb.Rescaled(jb.Beta(2.0, 3.0), 0.0, high))

        return TraceMeanField_ELBO().loss(jax.random.key(0), {}, model, guide)

    p, q = (stats.beta(2, 3, scale=high) for high in (8, 10))
    assert_allclose(loss(8.0), p.expect(lambda x: p.logpdf(x) - q.logpdf(x)))
