"""Every public function over the whole exponent range: right, or NaN past a stated limit."""

import os
from functools import cache

import jax
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import jaxbeta as jb
from jaxbeta.properties import moments
from references import in_mpmath, sweeps

KEY = jax.random.key(0)
COUNT = int(os.environ.get("JAXBETA_SWEEP", 60))
# The table in docs/numerics.md.
LIMITS = {
    "density": {"float64": (0, 1e300), "float32": (0, 1e34)},
    "tail": {"float64": (0, 1e15), "float32": (0, 1e15)},
    "moment": {"float64": (1e-30, 1e30), "float32": (1e-8, 1e8)},
    "integral": {"float64": (1e-12, 1e15), "float32": (1e-8, 1e8)},
}
TILT = {"float64": (1e-303, 1e-6), "float32": (1e-33, 1e-3)}
TOLERANCE = {"float64": 1e-9, "float32": 2e-3}
both_types = pytest.mark.parametrize("dtype", ["float64", "float32"])
three_families = pytest.mark.parametrize("name", ["beta", "cbeta", "scbeta"])


@pytest.fixture(autouse=True)
def _enough_digits_for_any_float(monkeypatch):
    monkeypatch.setattr(in_mpmath, "betainc", in_mpmath.betainc_at_any_scale)
    with mp.workdps(360):
        yield


@cache
def rows(name, dtype, kind=None, seed=0):
    """(x, α, β, ...): a third of the shapes anywhere, the rest within this kind's limits."""
    generator, info = np.random.default_rng(seed), np.finfo(dtype)
    whole = np.log10([2 * info.tiny, info.max / 2]).astype(float)
    inner = np.log10(np.maximum(LIMITS[kind][dtype], 2 * float(info.tiny))) if kind else whole
    spans = [whole, inner, inner, (inner[0], inner[0] + 3), (inner[1] - 3, inner[1]), (-3, 4)]
    shapes = 10 ** generator.uniform(*np.array(spans)[generator.integers(0, 6, (COUNT, 2))].T).T
    near_mean = shapes[:, 0] / shapes.sum(axis=1) * np.exp(generator.normal(size=COUNT))
    choices = [
        10 ** generator.uniform(whole[0], 0, COUNT),
        1 - 10 ** generator.uniform(np.log10(info.eps), 0, COUNT),
        generator.random(COUNT),
        near_mean,
    ]
    x = np.choose(generator.integers(0, 4, COUNT), choices).clip(info.tiny / info.eps, 1 - info.eps)
    maps = sweeps.parameters(name, COUNT, seed)[:, 2:]
    # Fits often end on an edge, where the map has a zero slope.
    maps = np.where(generator.random(maps.shape) < 0.15, generator.random(maps.shape) < 0.5, maps)
    table = np.column_stack([x, shapes, maps]).astype(dtype)
    return table[[name != "scbeta" or tilt_holds(row, kind) for row in table]]


def tilt_holds(row, kind):
    """Whether the two limits that only the S families have are kept."""
    law, (least_mean, least_sum) = in_mpmath.Law("scbeta", *row[1:].tolist()), TILT[row.dtype.name]
    flat_end = law.alpha + law.beta + min(law.abc[0], law.mirrored_abc[0]) < least_sum
    return law.norm > least_mean and not (kind == "moment" and flat_end)


def check(found, truth, table, kind=None, *, relative=False):
    dtype, info = table.dtype.name, np.finfo(table.dtype)
    assert found.dtype == dtype
    least, greatest = LIMITS[kind][dtype] if kind else (0, np.inf)
    wrong = []
    for value, row in zip(np.asarray(found).tolist(), table.tolist(), strict=True):
        if np.isnan(value) and not least < min(row[1:3]) <= max(row[1:3]) <= greatest:
            continue
        true = truth(*row)
        floor = float(info.tiny / info.eps) if relative else 1
        overflows = abs(true) > float(info.max) / 2 and value * float(mp.sign(true)) == np.inf
        if not (overflows or abs(value - true) <= TOLERANCE[dtype] * max(abs(true), floor)):
            wrong.append((row, value, float(true)))
    assert not wrong, f"{len(wrong)} wrong, such as {wrong[:4]}"


def laws(name, table):
    return sweeps.CLASSES[name](*table[:, 1:].T)


@both_types
def test_betaln(dtype):
    table = rows("beta", dtype)
    check(jb.special.betaln(*table[:, 1:].T), lambda _, a, b: in_mpmath.log_beta(a, b), table)


@both_types
def test_the_cubic(dtype):
    table = rows("cbeta", dtype)
    for name in ("forward", "slope", "inverse"):
        found, truth = getattr(jb.cubic, name)(*table.T[[0, 3, 4]]), getattr(in_mpmath, name)
        check(found, lambda x, _, __, *map, truth=truth: truth(x, *map), table, relative=True)


@both_types
@three_families
def test_densities(name, dtype):
    table = rows(name, dtype, "density")
    found = laws(name, table).log_prob(table[:, 0])
    check(found, lambda x, *row: in_mpmath.Law(name, *row).log_prob(x), table, "density")


@pytest.mark.slow
@both_types
@three_families
def test_tails(name, dtype):
    table = rows(name, dtype, "tail")
    for method in ("log_cdf", "log_sf"):
        found = getattr(laws(name, table), method)(table[:, 0])
        truth = sweeps.TRUTH[method]
        check(found, lambda x, *row, t=truth: t(in_mpmath.Law(name, *row), x), table, "tail")


@both_types
@pytest.mark.slow
def test_both_tails_keep_their_digits(dtype):
    generator = np.random.default_rng(0)
    a, b = 10 ** generator.uniform(-5, 5, (2, 3 * COUNT))
    width = np.sqrt(1 / (a + 1) + 1 / (b + 1)) * generator.choice([0.3, 2, 20], len(a))
    x = 1 / (1 + (b + 1) / (a + 1) * np.exp(width * generator.normal(size=len(a))))
    table = np.c_[a, b, x.clip(1e-30, 1 - np.finfo(dtype).eps)].astype(dtype)
    below = [in_mpmath.betainc(*row) for row in table.tolist()]
    for found, true in (
        (jb.special.betainc(*table.T), below),
        (jb.Beta(*table.T[:2]).sf(table[:, 2]), [1 - mass for mass in below]),
    ):
        tolerance = 1e-12 if dtype == "float64" else 1e-3
        assert_allclose(found, np.array(true, float), rtol=tolerance, atol=np.finfo(dtype).tiny)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["beta", "scbeta"])
def test_gradients_of_a_minute_complement(name):
    table = np.array([[0.25, 1e-9, 1.0, 0.3, 0.7], [1e-4, 1e-3, 900, 0.6, 0.2]])
    table = table[:, : 3 if name == "beta" else 5]
    gradient = jax.grad(lambda row: sweeps.CLASSES[name](*row[1:]).log_sf(row[0]))
    true = [
        [
            in_mpmath.derivative(
                lambda x, *v: mp.log(in_mpmath.Law(name, *v).sf(x)), row, k, "1e-7"
            )
            for k in range(len(row))
        ]
        for row in table
    ]
    assert_allclose(jax.jit(jax.vmap(gradient))(table), np.array(true, float), rtol=1e-9)


@pytest.mark.exhaustive
@both_types
@three_families
def test_quantiles_are_bracketed_by_the_tails(name, dtype):
    """The tails are held to mpmath above. Here the first column is the level."""
    table, info = rows(name, dtype, "tail"), np.finfo(dtype)
    law, level, tolerance = laws(name, table), table[:, 0], TOLERANCE[dtype]
    x = np.asarray(law.icdf(level))
    within = table[:, 1:3].max(axis=1) <= 1e15
    assert np.array_equal(np.isnan(x), ~within)
    step = tolerance * np.minimum(x, 1 - x) + 4 * info.eps * x + 128 * info.tiny
    before, after = (np.asarray(law.log_cdf(end)) for end in (x - step, x + step))
    slack = tolerance * np.minimum(1, -np.log(level))
    assert not table[(before > np.log(level) + slack) | (after < np.log(level) - slack)].tolist()


@pytest.mark.exhaustive
@both_types
@three_families
def test_draws_fall_on_each_side_in_proportion(name, dtype):
    table = rows(name, dtype, "tail")
    table = table[table[:, 1:3].max(axis=1) <= 1e15]
    law = laws(name, table)
    draws = np.asarray(law.sample(KEY, (100,)))
    assert np.all((draws > 0) & (draws < 1))
    below = np.array([in_mpmath.Law(name, *row[1:]).cdf(row[0]) for row in table.tolist()], float)
    miss = np.abs(np.mean(draws <= table[:, 0], axis=0) - below)
    assert not table[miss > 0.02 + 0.4 * np.sqrt(below * (1 - below))].tolist()


@pytest.mark.exhaustive
@both_types
@three_families
def test_rational_moments(name, dtype):
    table = rows(name, dtype, "moment")
    law = laws(name, table)

    def truth(function):
        return lambda _, *row: function(in_mpmath.Law(name, *row))

    for found, function in (
        (law.mean, lambda law: law.moment(1)),
        (law.moment(3), lambda law: law.moment(3)),
        (law.variance, lambda law: law.central_moment(2)),
    ):
        check(found, truth(function), table, "moment", relative=True)
    for found, function in (
        (law.skewness, lambda law: law.central_moment(3) / law.central_moment(2) ** 1.5),
        (law.kurtosis, lambda law: law.central_moment(4) / law.central_moment(2) ** 2 - 3),
    ):
        check(found, truth(function), table, "moment")


@pytest.mark.exhaustive
@both_types
@three_families
def test_the_mean_and_variance_take_one_minute_shape(name, dtype):
    table, generator = rows(name, dtype, "moment").copy(), np.random.default_rng(0)
    spans = [np.log10(4 * float(np.finfo(dtype).tiny)), -3], [-8, 8]
    table[:, 1:3] = generator.permuted(10 ** generator.uniform(*spans, (len(table), 2)), axis=1)
    table = table[[name != "scbeta" or tilt_holds(row, "moment") for row in table]]
    law = laws(name, table)
    check(law.mean, lambda _, *row: in_mpmath.Law(name, *row).moment(1), table, relative=True)
    check(
        law.variance,
        lambda _, *row: in_mpmath.Law(name, *row).central_moment(2),
        table,
        relative=True,
    )


@pytest.mark.slow
@both_types
@three_families
def test_modes(name, dtype):
    table = rows(name, dtype, "moment")
    if name == "cbeta":  # the parent's peak must outweigh 1 / J
        table = table[(table[:, 1:3].min(axis=1) > 1e4) & np.all(table[:, 3:] % 1 > 0, axis=1)]
    table = table[table[:, 1:3].min(axis=1) > 1]

    def truth(_, a, b, *shape):
        law, p = in_mpmath.Law(name, a, b, *shape), (mp.mpf(a) - 1) / (mp.mpf(a) + b - 2)
        for _ in range(8 * (name == "cbeta")):
            pull = p * (1 - p) * mp.diff(lambda p: mp.log(in_mpmath.slope(p, *law.map)), p)
            p = (a - 1 - pull) / (mp.mpf(a) + b - 2)
        return in_mpmath.forward(p, *law.map)

    check(laws(name, table).mode, truth, table, "moment", relative=True)


def beta_entropy(a, b):
    a, b = mp.mpf(a), mp.mpf(b)
    logs = (a - 1) * mp.psi(0, a) + (b - 1) * mp.psi(0, b) - (a + b - 2) * mp.psi(0, a + b)
    return in_mpmath.log_beta(a, b) - logs


@both_types
@pytest.mark.slow
def test_entropy_and_divergence(dtype):
    table = rows("beta", dtype, "density")
    check(laws("beta", table).entropy(), lambda _, a, b: beta_entropy(a, b), table, "density")

    def divergence(_, a, b):
        a, b = mp.mpf(a), mp.mpf(b)
        cross = mp.psi(0, a) + 2 * mp.psi(0, b) - 3 * mp.psi(0, a + b) + mp.log(12)
        return -beta_entropy(a, b) - cross

    table = rows("beta", dtype, "integral")
    found = dist.kl_divergence(laws("beta", table), jb.Beta(*np.array([2, 3], dtype)))
    check(found, divergence, table, "integral")


@pytest.mark.exhaustive
@both_types
@three_families
def test_integrals(name, dtype):
    """Quadrature is used whatever the power, so whole ones can check it exactly."""
    table = rows(name, dtype, "integral")
    found = moments.product_moment(laws(name, table)._law, 2.0)
    check(
        found, lambda _, *row: in_mpmath.Law(name, *row).moment(2), table, "integral", relative=True
    )

    for count in (0, 2, 5):

        def log_mass(_, *row, count=count):
            law, signs = in_mpmath.Law(name, *row), range(6 - count)
            terms = (mp.binomial(5 - count, k) * (-1) ** k * law.moment(count + k) for k in signs)
            return mp.log(mp.binomial(5, count) * sum(terms))

        found = jb.CompoundBinomial(laws(name, table), 5).log_prob(np.int32(count))
        check(found, log_mass, table, "integral")


@pytest.mark.slow
@both_types
@three_families
def test_a_member_with_a_given_mean(name, dtype):
    table = rows(name, dtype, "moment")
    law = sweeps.CLASSES[name].from_mean(*table.T[:2], *table.T[3:], validate_args=False)
    found = np.c_[table[:, 0], law.alpha, law.beta, table[:, 3:]]
    exists = ~np.isnan(law.alpha)
    assert exists.mean() > 0.5
    means = [in_mpmath.Law(name, *row[1:]).moment(1) for row in found[exists].tolist()]
    assert_allclose(np.array(means, float), table[exists, 0], rtol=TOLERANCE[dtype])


@both_types
@pytest.mark.slow
def test_no_mean_is_found_beyond_the_reach_of_a_flat_end(dtype):
    """As α falls to 0 the mean falls only to a floor. Underflow must not fake a root below it."""
    generator = np.random.default_rng(0)
    total, delta = 10 ** generator.uniform(-2, 6, COUNT), generator.choice([0, 0.2, 0.5], COUNT)
    floors = [
        float(in_mpmath.Law("scbeta", "1e-60", *row).moment(1))
        for row in zip(total, [0] * COUNT, delta, strict=True)
    ]
    for share, exists in ((0.9, False), (1e-4, False), (1.001, True)):
        table = np.array([share * np.array(floors), total, 0 * total, delta], dtype)
        assert np.all(np.isfinite(jb.SCBeta.from_mean(*table, validate_args=False).alpha) == exists)


def test_moments_that_a_flat_end_would_cancel_are_nan():
    law = jb.SCBeta(np.array([1e-20, 1e-5]), np.array([3e-20, 3e-5]), 0.4, 0.0)
    assert_allclose(
        law.mean, [np.nan, float(in_mpmath.Law("scbeta", 1e-5, 3e-5, 0.4, 0).moment(1))]
    )
    assert np.isnan(jb.SCBeta.from_mean(0.17, 1e-20, 0.4, 0.0, validate_args=False).alpha)


@pytest.mark.slow
def test_a_prior_far_narrower_than_the_binomial():
    compound = jb.CompoundBinomial(jb.SCBeta(5e12, 5e12, 0.34, 0.73), 1000)
    x = in_mpmath.forward(mp.mpf(0.5), 0.34, 0.73)
    true = mp.log(mp.binomial(1000, 500)) + 500 * mp.log(x * (1 - x))
    assert_allclose(compound.log_prob(500), float(true), rtol=1e-8)


def test_a_peak_narrower_than_the_floats_is_nan():
    shapes = np.float32([3e12, 7e12])
    x = np.float32([0.3, 0.31])
    for method in ("log_prob", "log_sf"):
        assert np.isnan(getattr(jb.Beta(*shapes), method)(x)).tolist() == [True, False]
