import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxbeta as jb
from references import in_mpmath, in_numpy, sweeps

COUNT = 300


@pytest.mark.slow
def test_mode_is_the_highest_point_of_a_dense_grid():
    generator = np.random.default_rng(0)
    rows = np.c_[
        1 + 10 ** generator.uniform(-1.5, 1.5, (COUNT, 2)),
        generator.uniform(0.01, 0.99, (COUNT, 2)),
    ]
    rows[:100, 3] /= 10  # two peaks are common at small δ
    p = np.linspace(0, 1, 20_001)[1:-1, None]
    grid = stats.beta.logpdf(p, *rows.T[:2]) - np.log(in_numpy.slope(p, *rows.T[2:]))
    assert np.sum((np.diff(np.sign(np.diff(grid, axis=0)), axis=0) < 0).sum(axis=0) == 2) > 10
    assert np.all(
        in_numpy.logpdf("cbeta", jb.CBeta(*rows.T).mode, *rows.T) >= grid.max(axis=0) - 1e-9
    )
    peak = (rows[:, 0] - 1) / (rows[:, 0] + rows[:, 1] - 2)
    assert_allclose(jb.SCBeta(*rows.T).mode, in_numpy.forward(peak, *rows.T[2:]), rtol=1e-12)


def test_modes_at_ends_and_modes_that_do_not_exist():
    cases = [
        ((0.5, 0.5, 0.5, 0.2), np.nan),  # unbounded at both ends
        ((1.3, 1.3, 0.5, 0.02), np.nan),  # two equal peaks
        ((1, 1, 0.5, 1 / 3), np.nan),  # uniform
        ((0.5, 3, 0.3, 0.9), 0),
        ((1.3, 0.9, 0.02, 1 / 3), 1),  # beats its interior peak
        ((1, 3, 0.5, 1 / 3), 0),
        ((1.5, 3, 0, 1 / 3), 0),  # unbounded through the zero slope
        ((5, 9, 0.2, 1), 0.5),  # a zero slope inside
        ((0.5, 9, 0.2, 1), np.nan),
        ((1, 1, 0.5, 0.9), 0.5),
    ]
    rows, true = (np.array(column, float) for column in zip(*cases, strict=True))
    assert_allclose(jb.CBeta(*np.resize(rows, (COUNT, 4)).T).mode[: len(true)], true, atol=1e-14)
    a, b = np.array([[0.5, 1, 1, 0.5, 1, 2, 3], [0.7, 1, 2, 1, 0.5, 1, 2]])
    assert_allclose(jb.Beta(a, b).mode, [np.nan, np.nan, 0, 0, 1, 1, 2 / 3])
    assert_allclose(
        jb.Quadratic(
            np.array([0.5, 0.5, 0.5, 0.9, 0.1]), np.array([0, 1 / 3, 0.9, 1 / 3, 0.9])
        ).mode,
        [0.5, np.nan, np.nan, 0, 1],
    )


def test_mode_gradient():
    theta = np.array([2.6, 10.9, 0.35, 0.64])
    mode = jax.jit(jax.value_and_grad(lambda theta: jb.CBeta(*theta).mode))
    assert_allclose(
        mode(theta)[1],
        [(mode(theta + h)[0] - mode(theta - h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)],
        rtol=1e-6,
    )


@pytest.mark.parametrize("name", ["beta", "qbeta", "cbeta", "scbeta"])
def test_from_mean_recovers_the_shapes(name):
    rows = sweeps.parameters(name, COUNT)
    means = np.array([float(in_mpmath.Law(name, *row).moment(1)) for row in rows])
    located = sweeps.CLASSES[name].from_mean(means, rows[:, :2].sum(axis=1), *rows.T[2:])
    assert_allclose(np.c_[located.alpha, located.beta], rows[:, :2], rtol=1e-7)


@pytest.mark.parametrize("name", ["beta", "cbeta", "scbeta"])
@pytest.mark.slow
def test_from_mode_gives_that_mode_or_nan(name):
    generator, family = np.random.default_rng(1), sweeps.CLASSES[name]
    mode, concentration = generator.uniform(0.02, 0.98, COUNT), 10 ** generator.uniform(0, 2, COUNT)
    shape = generator.uniform(0.02, 0.98, (len(family.arg_constraints) - 2, COUNT))
    located = family.from_mode(mode, concentration, *shape, validate_args=False)
    exists = np.isfinite(located.alpha)
    assert 100 < exists.sum() < COUNT
    assert_allclose((located.alpha + located.beta)[exists], concentration[exists])
    grid = in_numpy.logpdf(
        name, np.linspace(1e-6, 1 - 1e-6, 501)[:, None], located.alpha, located.beta, *shape
    )
    assert np.all(
        (
            in_numpy.logpdf(name, mode, located.alpha, located.beta, *shape)
            >= grid.max(axis=0) - 1e-9
        )[exists]
    )
    if name != "cbeta":
        assert_array_equal(exists, concentration > 2)


@pytest.mark.parametrize("build", [jb.SCBeta.from_mean, jb.SCBeta.from_mode])
def test_located_shapes_keep_float32(build):
    arguments = np.array([[0.3, 0.6], [12, 20], [0.4, 0.5], [0.6, 0.2]], "float32")
    assert jax.eval_shape(lambda *rows: build(*rows).alpha, *arguments).dtype == "float32"


def test_impossible_locations_raise():
    with pytest.raises(ValueError, match="trough, a lesser peak"):
        jb.CBeta.from_mode(0.5, 2.6, 0.5, 0.02)
    with pytest.raises(ValueError, match="strictly inside"):
        jb.Beta.from_mean(1.2, 3.0)


@pytest.mark.slow
def test_constructors_have_implicit_gradients():
    @jax.jit
    @jax.jacrev
    def round_trips(v):
        by_mode = jb.SCBeta.from_mode(v[0], v[1], gamma=v[2], delta=v[3])
        return jnp.stack([jb.SCBeta.from_mean(*v).mean, by_mode.mode])

    assert_allclose(round_trips(np.array([0.3, 12, 0.34, 0.73])), [[1, 0, 0, 0]] * 2, atol=1e-12)


@pytest.mark.slow
def test_from_quantiles():
    levels = np.array([0.05, 0.3, 0.6, 0.95])
    for theta in [(2.6, 9.7, 0.34, 0.73), (0.6, 0.8, 0.9, 0.95), (40, 20, 0.05, 0.6)]:
        values = in_numpy.bisect(
            lambda x, theta=theta: in_numpy.cdf("scbeta", x, *theta) - levels, 4
        )
        matched = jb.SCBeta.from_quantiles(levels[::-1], values[::-1])
        assert_allclose(
            in_numpy.cdf("scbeta", values, *matched.get_args().values()), levels, atol=1e-7
        )
    # Quantiles that a beta can have are given to the beta.
    simple = jb.SCBeta.from_quantiles(levels, stats.beta.ppf(levels, 3, 5))
    assert_allclose(list(simple.get_args().values()), [3, 5, 1 / 2, 1 / 3], rtol=1e-7)
    with pytest.warns(UserWarning, match="off by up to"):
        jb.Beta.from_quantiles(levels, [0.01, 0.5, 0.51, 0.52])


@pytest.mark.parametrize(
    ("probabilities", "values", "message"),
    [
        ([0.5], [0.5], "at least 2"),
        ([5, 95], [0.1, 0.4], "percentages"),
        ([0.1, 0.9], [0.4, 0.2], "increasing"),
    ],
)
def test_from_quantiles_refuses_bad_input(probabilities, values, message):
    with pytest.raises(ValueError, match=message):
        jb.CBeta.from_quantiles(probabilities, values)


def test_a_mean_that_no_member_has_gives_nan_derivatives():
    def total(mean):
        return jb.Beta.from_mean(mean, 5.0, validate_args=False).alpha.sum()

    assert_allclose(jax.grad(total)(np.array([0.3, 1.2])), [5, np.nan])
