"""What NumPyro demands of its own distributions, from one table of cases."""

import inspect
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import stats

import jaxbeta as jb
from references import in_numpy
from tests.marks import exhaustive, slow

KEY = jax.random.key(0)
X = np.array([0.05, 0.4, 0.93])


class Case(NamedTuple):
    cls: type
    parameters: tuple
    cdf: object  # independent of the package
    base: tuple = ()

    def build(self, *parameters, **options):
        return self.cls(*self.base, *(parameters or self.parameters), **options)


def family_case(cls, name, *parameters):
    return Case(cls, parameters, lambda x: in_numpy.cdf(name, x, *parameters))


BASE = (jb.Beta(2.0, 3.0),)
CONTINUOUS = [
    family_case(jb.Beta, "beta", 2.0, 3.0),
    family_case(jb.QBeta, "qbeta", 2.0, 3.0, 0.2),
    family_case(jb.SQBeta, "sqbeta", 2.0, 3.0, 0.2),
    family_case(jb.CBeta, "cbeta", 2.0, 3.0, 0.2, 0.7),
    family_case(jb.SCBeta, "scbeta", 2.0, 3.0, 0.2, 0.7),
    Case(jb.CubicUniform, (0.2, 0.7), lambda x: in_numpy.inverse(x, 0.2, 0.7)),
    Case(jb.Quadratic, (0.2, 0.7), lambda x: in_numpy.forward(x, 0.2, 0.7)),
    Case(jb.Rescaled, (-1.0, 2.0), stats.beta(2, 3, -1, 3).cdf, BASE),
]
CASES = [
    *CONTINUOUS,
    Case(jb.ZeroOneInflated, (0.2, 0.1), None, BASE),
    Case(jb.CompoundBinomial, (7,), None, BASE),
    Case(jb.Truncated, (0.02, 0.94), None, BASE),
]
ONE_OF_EACH_KIND = {jb.SCBeta, jb.Rescaled, jb.CompoundBinomial}


def over(cases, quick=None):
    """The main suite takes the classes in ``quick``, or all but Truncated, which compiles long."""
    quick = quick or {case.cls for case in cases} - {jb.Truncated}
    cases = [case if case.cls in quick else slow(case)[0] for case in cases]
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.cls.__name__)


def value_for(case):
    return np.array([0, 3, 7]) if case.cls is jb.CompoundBinomial else X


def shape_of(function, *arguments):
    """The result's shape and type, with nothing compiled."""
    return jax.eval_shape(function, *arguments)


def summaries(d, value):
    results = [d.log_prob(value), d.sample(KEY, (5,))[0], d.mean, d.variance]
    results += [getattr(d, name)(value) for name in ("cdf", "sf", "log_cdf", "log_sf")]
    results += [d.icdf(X.astype(results[0].dtype)), d.isf(X.astype(results[0].dtype))]
    if not d.is_discrete and not isinstance(d, jb.Truncated):
        results += [
            d.skewness,
            d.kurtosis,
            d.mode,
            d.moment(3),
            d.moment(-1),
            d.entropy(),
            d.reflect().mean,
        ]
    return results


@over(CASES, quick=ONE_OF_EACH_KIND)
def test_shapes_broadcast_and_float32_is_kept(case):
    shapes = (
        [(2, 1), *[()] * (len(case.parameters) - 2), (3,)] if len(case.parameters) > 1 else [(2, 3)]
    )
    dtypes = ["int32" if isinstance(value, int) else "float32" for value in case.parameters]
    arguments = [
        np.full(shape, value, dtype)
        for shape, value, dtype in zip(shapes, case.parameters, dtypes, strict=True)
    ]
    case = case._replace(base=jax.tree.map(np.float32, case.base))
    d, value = case.build(*arguments), value_for(case).astype(dtypes[0])
    assert (
        (d.batch_shape, d.event_shape)
        == ((2, 3), ())
        == case.cls.infer_shapes(*[()] * len(case.base), *shapes)
    )
    results = shape_of(summaries, d, value)
    assert {result.shape for result in results} == {(2, 3)}
    assert {
        str(result.dtype) for result in results if jnp.issubdtype(result.dtype, jnp.floating)
    } == {"float32"}
    assert shape_of(d.log_prob, np.broadcast_to(value, (4, 1, 3))).shape == (4, 2, 3)


@over(CASES)
@pytest.mark.filterwarnings("ignore:ZeroOneInflated is a latent site")
def test_declarations(case):
    names = list(inspect.signature(case.cls).parameters)[len(case.base) : -1]
    d = case.build()
    assert list(d.arg_constraints) == names
    assert d.has_rsample == (case in CONTINUOUS or case.cls is jb.Truncated)
    if not d.is_discrete:
        assert np.all(d.support(dist.biject_to(d.support)(np.array([-30.0, 0, 30]))))


@over(CASES, quick=ONE_OF_EACH_KIND)
def test_pytrees_vmap_and_wrappers(case):
    d, value = case.build(), value_for(case)
    expected = d.log_prob(value)
    leaves, structure = jax.tree.flatten(d)
    assert_allclose(jax.tree.unflatten(structure, leaves).log_prob(value), expected)

    @jax.jit
    def variants(d, *columns):
        mapped = jax.vmap(lambda *row: case.build(*row))(*columns)
        return (
            jax.vmap(lambda one: one.log_prob(value))(mapped)[1],
            d.expand((2, 3)).log_prob(value)[1],
            d.expand((3,)).to_event(1).log_prob(value),
            d.mask(np.array([True, False, True])).log_prob(value),
        )

    mapped, expanded, joint, masked = variants(d, *(np.full(2, v) for v in case.parameters))
    assert_allclose([mapped, expanded], [expected] * 2)
    assert_allclose(joint, expected.sum())
    assert_allclose(masked, expected * np.array([1, 0, 1]))


@over(CASES)
def test_validation(case):
    for index, name in enumerate(case.cls.arg_constraints):
        bad = np.nan if case.cls in (jb.Rescaled, jb.Truncated) else -1
        arguments = (*case.parameters[:index], bad, *case.parameters[index + 1 :])
        with pytest.raises(ValueError, match=f"invalid {name}"):
            case.build(*arguments, validate_args=True)
        assert case.build(*arguments, validate_args=False).batch_shape == ()
    outside = value_for(case) + 8
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert np.all(case.build(validate_args=True).log_prob(outside) == -np.inf)


@over(CONTINUOUS)
def test_python_numbers_follow_the_value(case):
    whole = [int(np.ceil(value)) for value in case.parameters]
    assert_allclose(case.build(*whole).log_prob(X), case.build(*map(float, whole)).log_prob(X))
    assert shape_of(case.build(*whole).log_prob, X.astype("float32")).dtype == "float32"


@pytest.mark.slow
@over(CONTINUOUS)
def test_draws_density_tails_and_mean_describe_one_law(case):
    @jax.jit
    def evaluate(d):
        return (
            d.sample(KEY, (3000,)),
            d.cdf(X),
            d.log_prob(X),
            d.reflect().sf(d.support.lower_bound + d.support.upper_bound - X),
            d.mean,
        )

    draws, below, log_prob, mirrored, mean = evaluate(case.build())
    assert stats.kstest(np.asarray(draws), case.cdf).pvalue > 1e-3
    assert abs(draws.mean() - mean) < 4 * draws.std() / 3000**0.5
    assert_allclose([below, mirrored], [case.cdf(X)] * 2, rtol=1e-11)
    assert_allclose(np.exp(log_prob), (case.cdf(X + 1e-6) - case.cdf(X - 1e-6)) / 2e-6, rtol=1e-6)


@over(CASES)
def test_inside_a_plate(case):
    def model():
        with numpyro.plate("rows", 4, dim=-2), numpyro.plate("columns", 3):
            return numpyro.sample("x", case.build())

    def site_density(key):
        site = handlers.trace(handlers.seed(model, key)).get_trace()["x"]
        return site["fn"].log_prob(site["value"])

    assert shape_of(site_density, KEY).shape == (4, 3)


@pytest.mark.exhaustive
@over([CONTINUOUS[index] for index in (0, 3, 4, 5, 6, 7)])
def test_mixtures_and_censoring_with_gradients(case):
    flags = np.array([True, False, True])

    def total(last):
        d = case.build(*case.parameters[:-1], last)
        pairs = np.c_[X - 0.03, X]
        return jnp.stack(
            [
                dist.LeftCensoredDistribution(d, flags).log_prob(X)[0],
                dist.RightCensoredDistribution(d, flags).log_prob(X)[2],
                dist.IntervalCensoredDistribution(d, False, False).log_prob(pairs)[1],
                dist.MixtureGeneral(
                    dist.Categorical(np.array([0.3, 0.7])), [d, d], support=d.support
                ).log_prob(jnp.asarray(X))[1],
            ]
        )

    evaluate = jax.jit(lambda last: jax.jvp(total, (last,), (1.0,)))
    values, slopes = evaluate(case.parameters[-1])
    true = [case.cdf(X[0]), 1 - case.cdf(X[2]), case.cdf(X[1]) - case.cdf(X[1] - 0.03)]
    assert_allclose(values, [*np.log(true), case.build().log_prob(X)[1]], rtol=1e-9)
    up, down = (evaluate(case.parameters[-1] + step)[0] for step in (1e-6, -1e-6))
    assert_allclose(slopes, (up - down) / 2e-6, rtol=1e-5)


def test_mixture_of_one_family():
    rows = np.array([[2, 9, 0.3, 0.7], [8, 3, 0.6, 0.2]])
    mixture = dist.MixtureSameFamily(dist.Categorical(np.array([0.25, 0.75])), jb.SCBeta(*rows.T))
    assert_allclose(
        np.exp(mixture.log_prob(X)),
        np.exp(in_numpy.logpdf("scbeta", X[:, None], *rows.T)) @ [0.25, 0.75],
    )
    assert shape_of(lambda key: mixture.sample(key, (5,)), KEY).shape == (5,)


@over(CASES, quick=ONE_OF_EACH_KIND)
@pytest.mark.parametrize("steps", [3, *slow(4)])
def test_inside_scan_with_a_plate(case, steps):
    values = np.resize(value_for(case), (3, steps)).T
    lasts = np.array(case.parameters[-1]) + np.arange(steps) * (
        0.01 if values.dtype == float else 1
    )

    def build(last, wide):
        # Either the plate expands the distribution, or one parameter already has its shape.
        return case.build(*case.parameters[:-1], jnp.full(3, last) if wide else last)

    def model(wide):
        def step(_, row):
            with numpyro.plate("units", 3):
                numpyro.sample("x", build(row[0], wide), obs=row[1])
            return None, None

        scan(step, None, (lasts, values))

    true = case.build(*case.parameters[:-1], lasts[:, None]).log_prob(values).sum()
    log_joints = jax.jit(
        lambda: [log_density(model, (wide,), {}, {})[0] for wide in (False, True)]
    )()
    assert_allclose(log_joints, [true] * 2)


@over(CASES)
def test_numpy_data_out_of_support_warn_under_jit(case):
    d = case.build(validate_args=True)
    with pytest.warns(UserWarning, match="Out-of-support"):
        shape_of(lambda: d.log_prob(value_for(case) + 8))


@pytest.mark.exhaustive
@over(CASES)
def test_strict_promotion_is_not_tripped(case):
    def everything(*parameters):
        d = case.build(*parameters)
        return sum(jnp.sum(part, dtype=float) for part in summaries(d, value_for(case)))

    arguments = [np.full((2, 1), value) for value in case.parameters]
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert shape_of(jax.grad(everything, allow_int=True), *arguments).shape == (2, 1)


@pytest.mark.exhaustive
@over(CONTINUOUS)
def test_export_with_a_symbolic_length(case):
    d, length = case.build(), jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    exported = jax.export.export(jax.jit(lambda x: (d.log_prob(x), case.build().icdf(x))))(length)
    log_prob, quantiles = exported.call(X)
    assert_allclose(log_prob, d.log_prob(X))
    assert_allclose(case.cdf(np.asarray(quantiles)), X)


@pytest.mark.parametrize(
    "case",
    [
        *slow(CASES[9]),
        *exhaustive(CASES[7]._replace(parameters=(0.0, 2.0))),
        *exhaustive(*(CASES[index] for index in (3, 4, 6, 8))),
    ],
    ids=lambda case: case.cls.__name__,
)
def test_valid_input_does_not_trip_debug_nans(case):
    def everything(last):
        d = case.build(*case.parameters[:-1], last)
        parts = summaries(d, value_for(case))
        if not d.is_discrete:
            ends = np.array([0.0, 1])
            parts += [d.log_prob(ends), d.cdf(ends), d.log_sf(ends), d.icdf(ends)]
        return sum(jnp.sum(jnp.where(jnp.isinf(part), 0, part)) for part in parts)

    with jax.debug_nans(True):
        value, slope = jax.value_and_grad(everything)(float(case.parameters[-1]))
    assert np.isfinite([value, slope]).all()


def test_beta_takes_numpyros_names():
    d = jb.Beta(concentration1=2.0, concentration0=3.0)
    assert (d.alpha, d.beta) == (2, 3) == (jb.Beta(2.0, concentration0=3.0).alpha, d.concentration0)
    with pytest.raises(TypeError, match="another name for alpha"):
        jb.Beta(alpha=1.0, concentration1=2.0, beta=3.0)
