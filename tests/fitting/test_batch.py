import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxbeta as jb
from references import datasets
from tests.marks import exhaustive

SHAPE = (40, 600)


@pytest.mark.slow
def test_rows_match_single_fits_and_bad_rows_stand_alone():
    x, weights = datasets.simulated(SHAPE), np.ones(SHAPE)
    x[:, 200:], weights[:, 200:] = np.nan, 0
    x[0, 3], x[1, 3], x[2], weights[3, 3], weights[4], weights[5, 4:] = np.nan, 1.0, 0.4, -1, 0, 0
    batch = jb.fit_batch(x, "scbeta", weights=weights)
    assert_array_equal(batch.status[:6], jb.Status.INVALID_DATA)
    assert np.isnan(batch.params["alpha"][:6]).all() and np.isnan(batch.aic[:6]).all()
    assert batch.converged[6:].all() and batch.distribution.batch_shape == (40,)
    assert "6 INVALID_DATA" in batch.summary()
    for row in range(6, 40):
        single = jb.fit(x[row, :200], "scbeta")
        assert batch.status[row] == single.status
        assert_allclose(
            [batch.log_likelihood[row], batch.bic[row]],
            [single.log_likelihood, single.bic],
            rtol=1e-9,
        )
        assert_allclose(batch.cov[row], single.cov, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("family", [*exhaustive("cbeta"), "scbeta"])
def test_float32_batches_on_real_columns(data_folder, family):
    with open(data_folder / "real_proportions.jsonl") as file:
        columns = [json.loads(line) for line in file]
    x = np.full(SHAPE, np.nan, "float32")
    for row, column in zip(x, columns, strict=False):
        row[: len(column["x"])] = column["x"]
    batch = jb.fit_batch(x, family, weights=~np.isnan(x), prior=None)
    assert batch.log_likelihood.dtype == batch.cov.dtype == "float32"
    shortfall = (
        np.array([column["best"][family]["log_likelihood"] for column in columns])
        - batch.log_likelihood[:39]
    )
    assert np.all(batch.status[:39] <= jb.Status.SPIKE)
    assert np.max(shortfall) < 1 and np.mean(shortfall < 0.05) >= 0.9
    # MplsDemo has a ledge on the way to a spike, which must not displace its regular maximum.
    ledged = [column["source"] for column in columns].index("carData::MplsDemo$white")
    assert batch.converged[ledged] and abs(shortfall[ledged]) < 0.01


@pytest.mark.slow
def test_under_jit_and_vmap_with_fixed_values_for_each_row():
    x, beta = datasets.simulated((2, 3, 50)), np.array([5.0, 10.0, -1.0])
    found = jax.jit(jax.vmap(lambda rows: jb.fit_batch(rows, "beta", fixed={"beta": beta})))(x)
    assert found.cov.shape == (2, 3, 2, 2) and list(found.params) == ["alpha", "beta"]
    assert_allclose(
        found.params["alpha"][1, 1], stats.beta.fit(x[1, 1], fb=10, floc=0, fscale=1)[0], rtol=1e-7
    )
    assert_array_equal(found.converged, [[True, True, False]] * 2)
    low, high = found.confint(method="wald")["alpha"]
    assert_allclose(high - low, 2 * 1.959964 * found.stderr["alpha"], rtol=1e-6)
    single = jb.fit(x[1, 1], "beta", fixed={"beta": 10}).confint()
    ends = jax.jit(jax.vmap(jb.Fit.confint))(found)
    assert_allclose(np.array([*ends.values()])[..., 1, 1], [*single.values()], rtol=1e-5)
    assert np.isnan(ends["alpha"])[..., 2].all()
    with pytest.raises(ValueError, match="Use fit on one data set"):
        found.confint(method="bootstrap")
    with pytest.raises(ValueError, match="must broadcast"):
        jb.fit_batch(x, "beta", weights=np.ones(7))


@pytest.mark.slow
def test_float32_admits_when_data_are_too_tight_for_it():
    x = np.random.default_rng(0).beta([[30], [3e7]], [[50], [5e7]], (2, 100)).astype("float32")
    assert_array_equal(jb.fit_batch(x, "beta").status, [jb.Status.CONVERGED, jb.Status.MAX_STEPS])


@pytest.mark.slow
def test_gradients_in_data_and_weights_match_finite_differences():
    # The edge fit has its zero slope clear of the data, so a finite step stays on one maximum.
    generator = np.random.default_rng(0)
    x = np.stack(
        [
            datasets.bodyfat()["fat"][:120],
            datasets.simulated(120, seed=6, parameters=(3.4, 85, 0.0, 0.975)),
            np.full(120, np.nan),
        ]
    )
    weights, dx, dweights = np.ones_like(x), *generator.normal(size=(2, *x.shape))
    dx *= 0.01

    @jax.jit
    def outputs_and_gradients(x, weights, which):
        def output(x, weights):
            fit = jb.fit_batch(x, "scbeta", weights=weights, prior=None)
            rows = jnp.stack([*fit.params.values(), fit.log_likelihood, fit.stderr["alpha"]])[:, :2]
            return jnp.sum(rows[which]), (rows[which], fit.status)

        return jax.grad(output, (0, 1), has_aux=True)(x, weights)

    for which in range(6):
        (by_x, by_weights), (_, status) = outputs_and_gradients(x, weights, which)
        assert_array_equal(
            status, [jb.Status.CONVERGED, jb.Status.BOUNDARY, jb.Status.INVALID_DATA]
        )
        assert_array_equal(by_x[2], 0)
        up, down = (
            outputs_and_gradients(x + h * dx, weights + h * dweights, which)[1][0]
            for h in (1e-5, -1e-5)
        )
        assert_allclose(
            np.sum(by_x * dx + by_weights * dweights, axis=1)[:2],
            (up - down) / 2e-5,
            rtol=2e-4,
            atol=1e-8,
        )


@pytest.mark.slow
def test_everything_lowers_for_cuda_without_callbacks():
    def work(x, theta, key):
        def total(theta):
            d = jb.SCBeta(*theta)
            return jnp.sum(jb.CBeta(*theta).log_prob(x) + d.log_cdf(x)) + d.rsample(key)

        fit = jb.fit_batch(x, "cbeta")
        return jax.grad(total)(theta), fit.params, fit.confint()

    arguments = np.ones((4, 50), "float32"), np.ones(4, "float32"), jax.random.key(0)
    module = jax.export.export(jax.jit(work), platforms=["cuda"])(*arguments).mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", module))
    assert not [target for target in targets if "callback" in target or "lapack" in target]
    assert "stablehlo.while" in module and "outfeed" not in module


def test_fit_many_keeps_keys_and_marks_bad_data_sets():
    sets = {
        "a": datasets.simulated(30),
        "text": ["x", "y"],
        "b": datasets.simulated(2000),
        "ends": [0, 0.2, 0.5, 0.7],
    }
    with pytest.warns(UserWarning, match="2 of 4 fits"):
        table = jb.fit_many(sets, "beta", progress=False)
    assert (
        list(table) == list(sets)
        and "text" in table.errors["text"]
        and "boundary" in table.errors["ends"]
    )
    assert table["b"].params == jb.fit(sets["b"], "beta").params
    assert table.to_pandas().status.tolist() == ["CONVERGED", "INVALID_DATA"] * 2
    assert "2 INVALID_DATA" in repr(table)


@pytest.mark.parametrize("keyed", [lambda site: site, lambda site: (site, "a")])
def test_fit_many_keeps_large_keys_apart_beside_a_missing_one(keyed):
    sites = [2**60, 2**60 + 1, None]
    table = jb.fit_many({keyed(site): [0.1, 0.2, 0.4] for site in sites}, "beta", progress=False)
    assert table.to_pandas().index.get_level_values(0)[:2].tolist() == sites[:2]


@pytest.mark.slow
def test_fit_many_in_chunks_from_a_group_by(capsys):
    generator = np.random.default_rng(1)
    sites = np.repeat(np.arange(1100), generator.integers(5, 60, 1100))
    frame = pd.DataFrame(
        {"site": sites, "share": 100 * generator.beta(2, 5, len(sites)), "count": 2}
    )
    groups = frame.groupby("site")
    table = jb.fit_many(groups["share"], "beta", weights=groups["count"], bounds=(0, 100))
    assert "1100/1100" in capsys.readouterr().err
    assert_array_equal(table.n, 2 * groups.size())
    for site in (0, 500, 1099):
        assert_allclose(
            table.params["alpha"][site],
            stats.beta.fit(frame.share[sites == site], floc=0, fscale=100)[0],
            rtol=1e-7,
        )
    for bad, message in [
        (groups, "Choose the column"),
        (frame.share, "plain numbers"),
        ([], "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            jb.fit_many(bad, "beta", progress=False)


@pytest.mark.slow
def test_fits_pass_jaxs_strict_checks():
    x = datasets.simulated((3, 50))

    def traced(x):
        design = jb.regress_design(x[0], jnp.ones((50, 1)), link="probit")
        fit = jb.fit_batch(x, "cbeta")
        return jnp.sum(fit.confint()["alpha"][0] + fit.aic + fit.bic) + design.gamma

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(jax.grad(traced), x).shape == x.shape
        with jax.debug_nans(True):
            assert jb.fit(x[0], "sqbeta", fixed={"gamma": 0.3}).converged
            assert jb.fit_batch(x, "beta", fixed={"beta": 9.0}).converged.all()
            assert np.isfinite(jb.regress("y ~ 1", {"y": x[0]}, "beta").residuals()).all()
