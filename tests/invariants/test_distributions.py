"""The invariants of distributions. CI takes a few pairs, and ``make test-exhaustive`` all."""

import inspect
import io
import os
import pickle
import re
import subprocess
import sys
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxbeta as jb
from tests.conftest import ROOT
from tests.invariants.distributions import ACCEPTED, REFUSED, figures, quickly, some_values
from tests.marks import exhaustive, slow

KEY = jax.random.key(0)
ALPHA, ALPHAS = np.array(2.5), np.array([2.5, 1.5, 4.0])
LEVELS = np.array([0.0625, 0.3125, 0.5, 0.8125, 0.9375])


# A wrapper cannot tell these bases from SC-beta, so the costliest invariants leave them out.
ALIKE = ("(QBeta)", "(SQBeta)", "(CBeta)", "(CubicUniform)", "(Quadratic)", "(NumPyro's Beta)")
DISTINCT = [name for name in ACCEPTED if not name.endswith(ALIKE)]


def over(names, in_slow_suite=()):
    others = [name for name in names if name not in in_slow_suite]
    return pytest.mark.parametrize("name", [*slow(*in_slow_suite), *exhaustive(*others)])


def assert_same(actual, expected, rtol=1e-10):
    for name in actual:
        assert actual[name].shape == expected[name].shape, name
        assert_allclose(actual[name], expected[name], rtol=rtol, atol=rtol / 100, err_msg=name)


@pytest.mark.parametrize("name", REFUSED)
def test_a_wrapper_refuses_what_it_cannot_take(name):
    with pytest.raises((TypeError, ValueError), match=r"needs a|must be a"):
        REFUSED[name](ALPHA)


def points_and_weights(d, edges):
    """A rule for the whole measure: the counts, or else the ends' masses and the density."""
    if d.is_discrete:
        return edges, np.ones(len(edges))
    nodes, weights = special.roots_legendre(10)
    inner = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    has_masses = "ZeroOneInflated" in str(jax.tree.structure(d))
    # An end that a truncation has cut has a density.
    whole = d.base_dist.support if isinstance(d, jb.Truncated) else d.support
    first, last = has_masses & (edges[[0, -1]] == [whole.lower_bound, whole.upper_bound])
    points = np.r_[edges[0], inner.ravel(), edges[-1]]
    return points, np.r_[first, np.outer(np.diff(edges), weights / 2).ravel(), last]


@over(
    ACCEPTED,
    in_slow_suite=["ZeroOneInflated(ZeroOneInflated)", "ZeroOneInflated(CompoundBinomial)"],
)
def test_density_tails_quantiles_draws_and_moments_describe_one_law(name):
    d = ACCEPTED[name](ALPHA)
    low, high = d.support.lower_bound, d.support.upper_bound
    shares = np.r_[0, special.expit(np.arange(-15, 15.1, 0.25)), 1]
    edges = np.arange(high + 1.0) if d.is_discrete else low + (high - low) * shares
    points, weights = points_and_weights(d, edges)

    @quickly
    def evaluate(d):
        quantiles = d.icdf(LEVELS)
        tails = d.cdf(edges), d.sf(edges), d.cdf(quantiles), d.cdf(quantiles - 1e-9)
        return d.log_prob(points), tails, d.sample(KEY, (4000,)).ravel(), d.mean, d.variance

    logs, (below, above, reached, short), draws, mean, variance = evaluate(d)
    masses = weights * np.exp(np.where(weights > 0, logs, 0))
    summed = np.array([masses[points <= edge].sum() for edge in edges])
    assert_allclose(masses.sum(), 1, rtol=1e-8)
    assert_allclose([below, 1 - above], [summed] * 2, atol=1e-8)
    assert np.all((short < LEVELS + 1e-12) & (reached > LEVELS - 1e-12))
    assert_allclose(mean, masses @ points, rtol=1e-8)
    assert_allclose(variance, masses @ (points - mean) ** 2, rtol=1e-7)
    drawn = np.mean(np.asarray(draws)[:, None] <= edges, axis=0)
    assert np.abs(drawn - summed).max() < stats.kstwo.isf(1e-3, 4000)
    if not d.is_discrete and not re.search("Truncated|predictive|Updated", name):
        assert_allclose(d.entropy(), -masses @ np.where(masses > 0, logs, 0), atol=1e-7)


@cache
def one_by_one(name):
    """The values and levels, and the figures of each member of the batch, on a last axis."""
    values = some_values(ACCEPTED[name](ALPHA))
    levels = LEVELS.reshape(values.shape)
    evaluate = quickly(lambda alpha: figures(ACCEPTED[name](alpha), values, levels, KEY))
    stacked = jax.tree.map(lambda *rows: np.stack(rows, axis=-1), *map(evaluate, ALPHAS))
    return values, levels, stacked


@over(DISTINCT, in_slow_suite=["Rescaled(expanded)"])
def test_vmap_and_scan_change_nothing(name):
    build, (values, levels, expected) = ACCEPTED[name], one_by_one(name)

    def of(d):
        return figures(d, values, levels, KEY)

    @quickly
    def variants(alphas):
        stacked = jax.vmap(build)(alphas)
        return (
            jax.vmap(lambda alpha: of(build(alpha)), out_axes=-1)(alphas),
            jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), jax.lax.map(of, stacked)),
            figures(stacked, values[..., None], levels[..., None], KEY),
        )

    mapped, scanned, whole = variants(ALPHAS)
    assert_same(mapped, expected)
    assert_same(scanned, expected)
    assert whole.pop("sample").size == expected["sample"].size
    assert_allclose(*(np.concatenate([f[k].ravel() for k in whole]) for f in (whole, expected)))


@over(DISTINCT, in_slow_suite=["ZeroOneInflated(Rescaled)"])
def test_a_narrower_type_changes_nothing(name):
    """Leaves are narrowed after the distribution is built, as a mixed-precision policy does."""
    d = ACCEPTED[name](ALPHAS)
    values = some_values(d)

    def cast(tree, *dtypes):
        def leaf_as(leaf, dtype):
            is_whole = jnp.issubdtype(jnp.result_type(leaf), jnp.integer)
            return jnp.asarray(leaf, "int8" if is_whole and dtype == "bfloat16" else dtype)

        for dtype in dtypes:
            tree = jax.tree.map(lambda leaf, dtype=dtype: leaf_as(leaf, dtype), tree)
        return tree

    def program(*dtypes):
        """What is computed after any first casts."""
        arguments = cast((d, values, LEVELS.reshape(values.shape)), *dtypes)
        return quickly(figures)(*arguments, KEY)

    assert_same(program("bfloat16"), program("bfloat16", "float32"), rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["Rescaled(SCBeta)", "ZeroOneInflated(Rescaled)", "Truncated(Beta)"]
)
def test_a_narrow_value_meets_wide_parameters_in_their_type(name):
    d = ACCEPTED[name](ALPHA)
    for dtype in ("bfloat16", "float16", "float32"):
        values = jnp.array([0.3, 0.86], dtype)
        assert_allclose(d.log_prob(values), d.log_prob(values.astype(float)), rtol=1e-14)


@over(ACCEPTED, in_slow_suite=["Truncated(expanded)", "Rescaled(predictive)"])
def test_numpyros_censoring_and_mixtures_take_it(name):
    one, batch = ACCEPTED[name](ALPHA), ACCEPTED[name](ALPHAS)
    values, weights = jnp.ravel(some_values(one)[1:4]), np.array([0.5, 0.3, 0.2])
    flags = np.array([[True, False, True], [False, True, False]])

    def censored():
        return dist.RightCensoredDistribution(one, flags)

    def mixture(components):
        return dist.MixtureSameFamily(dist.Categorical(weights), components)

    @quickly
    def evaluate(batch):
        each = batch.log_prob(values.reshape(3, *[1] * len(batch.batch_shape))).reshape(3, 3)
        return (
            (
                censored().log_prob(values),
                jnp.where(flags, one.log_sf(values), one.log_prob(values)),
            ),
            (mixture(batch).log_prob(values).ravel(), jnp.log(jnp.exp(each) @ weights)),
        )

    for actual, true in evaluate(batch):
        assert_allclose(actual, true, rtol=1e-10)
    assert jax.eval_shape(censored().sample, KEY).shape == (2, 3)
    assert jax.eval_shape(mixture(batch).sample, KEY).shape == batch.batch_shape[:-1]


@pytest.mark.parametrize(("alpha", "support"), [(2.0, None), (ALPHAS, dist.Uniform(0, 10).support)])
def test_ours_mix_with_numpyros_on_one_interval(alpha, support):
    parts = [jb.Rescaled(jb.Beta(alpha, 3.0), 0.0, 10.0), dist.Uniform(0.0, 10.0)]
    mixture = dist.MixtureGeneral(dist.Categorical(np.array([0.5, 0.5])), parts, support=support)
    true = (stats.beta.pdf(4, alpha, 3, scale=10) + 0.1) / 2
    assert_allclose(np.exp(mixture.log_prob(jnp.full(3, 4.0))), true)


def test_a_batch_on_one_interval_can_be_a_latent_site():
    to_support = dist.biject_to(jb.Rescaled(jb.Beta(ALPHAS, 3.0), 2.0, 10.0).support)
    assert_allclose(to_support(np.array([0.0, np.log(3)])), [6, 8])


@pytest.mark.parametrize("name", ["Truncated(Rescaled)", "ZeroOneInflated(CompoundBinomial)"])
def test_shapes_follow_the_leaves(name):
    stacked, whole = jax.vmap(ACCEPTED[name])(ALPHAS), ACCEPTED[name](ALPHAS)
    value = whole.support.upper_bound

    def shapes(d):
        return [
            part.shape for part in jax.eval_shape(lambda: (d.log_prob(value), d.sample(KEY, (5,))))
        ]

    assert shapes(stacked) == shapes(whole) == [(3,), (5, 3)]
    assert shapes(jax.tree.map(lambda leaf: leaf[0], whole)) == [(), (5,)]
    assert shapes(stacked.expand((2, 3))) == [(2, 3), (5, 2, 3)]


@pytest.mark.parametrize("rows", [(), (4,)])
def test_nested_wrappers_open_as_earlier_releases_stored_them(rows):
    inner = jb.Rescaled(jb.Beta(2.0, 3.0).expand(rows), 0.0, 100.0)
    d = jb.ZeroOneInflated(inner, np.array([[0.1], [0.2]]), 0.0)
    expected = d.log_prob(40.0)

    def as_then(wrapper):
        state = {key: value for key, value in vars(wrapper).items() if key != "_expansion"}
        return object.__new__, (type(wrapper),), state

    pickler = pickle.Pickler(file := io.BytesIO())
    pickler.dispatch_table = dict.fromkeys((jb.Rescaled, jb.ZeroOneInflated), as_then)
    pickler.dump(d)
    assert_array_equal(pickle.loads(file.getvalue()).log_prob(40.0), expected, strict=True)


def test_a_mixture_with_an_interval_for_each_row_is_rescaled_whole():
    weights, highs = dist.Categorical(ALPHAS / 8), np.array([2.0, 5.0])
    with pytest.raises(AssertionError, match="does not depend on their parameters"):
        dist.MixtureSameFamily(weights, jb.Rescaled(jb.Beta(ALPHAS, 3.0), 0, highs[:, None]))
    d = jb.Rescaled(dist.MixtureSameFamily(weights, jb.Beta(ALPHAS, 3.0)), 0, highs)
    true = stats.beta.pdf(1, ALPHAS, 3, scale=highs[:, None]) @ ALPHAS / 8
    assert_allclose(np.exp(d.log_prob(1.0)), true)
    assert jax.eval_shape(lambda: d.sample(KEY, (5,))).shape == (5, 2)


def test_leaves_are_in_the_constructors_order():
    """NumPyro's order is a set's, and a checkpoint opened in another process would be shuffled."""
    base = jb.Truncated(jb.Rescaled(jb.SCBeta(2.0, 9.0, 0.3, 0.7), -1.0, 5.0), 0.5, 4.0)
    leaves = jax.tree.leaves(jb.ZeroOneInflated(base, 0.2, 0.1))
    assert leaves == [2, 9, 0.3, 0.7, -1, 5, 0.5, 4, 0.2, 0.1]
    assert jax.tree.leaves(jb.CompoundBinomial(dist.Beta(2.0, 9.0), 7)) == [2, 9, 7]


def run_script(*arguments, seed=0):
    environment = os.environ | {"PYTHONHASHSEED": str(seed)}
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=ROOT, env=environment, text=True)


@pytest.mark.slow
def test_trees_are_the_same_in_every_process():
    code = (
        "import jax; from tests.invariants.test_distributions import *; "
        "print([jax.tree.flatten(build(ALPHA)) for build in ACCEPTED.values()])"
    )
    assert run_script("-c", code, seed=1) == run_script("-c", code, seed=2)


@pytest.mark.parametrize("names", exhaustive(DISTINCT), ids=len)
def test_sharding_changes_nothing(names):
    assert run_script("-m", "tests.invariants.sharded", *names).split("\n")[:-1] == names


def test_constructors_show_their_arguments():
    classes = [value for value in map(vars(jb).get, jb.__all__) if isinstance(value, type)]
    for cls in (cls for cls in classes if issubclass(cls, dist.Distribution)):
        names = list(inspect.signature(cls).parameters)
        spec = inspect.getfullargspec(cls.__init__)
        assert_array_equal(spec.args[1:] + spec.kwonlyargs, names)
        assert set(cls.arg_constraints) <= set(spec.args)
    assert inspect.getfullargspec(jb.SCBeta.from_mean).args == ["cls", "mean", "concentration"]
