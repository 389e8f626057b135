"""The parts of a row's fit, against mpmath, NumPy and SciPy."""

import dataclasses

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from jaxbeta.fitting.likelihoods.observed.counts import Counts
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.law import FAMILIES
from jaxbeta.regression.batch.cells import terms
from jaxbeta.regression.batch.concentration import _BINS, _NODES, interpolated
from jaxbeta.regression.batch.orthogonal import Basis, null_directions
from jaxbeta.regression.batch.prior import bin_masses
from jaxbeta.regression.batch.rows import Chunk, Model, Responses

# Successes, failures, the logit of the mean and the log concentration.
CELLS = np.array(
    [
        (3, 9, -1, 3),
        (0, 30, -14, 3),
        (30, 0, 2, -2.25),
        (1, 0, 0.5, 1),
        (5, 20, -1, 25),
        (3e8, 7e8, -1, 2),
        (4, 1e9, -19, 30),
        (2**20, 2**20, 2**-10, 14),
    ]
)


def by_mpmath(has_noise, up, down, logit, log_total):
    up, down, total = mpmath.mpf(up), mpmath.mpf(down), mpmath.exp(log_total)

    def height(logit):
        a, b = total / (1 + mpmath.exp(-logit)), total / (1 + mpmath.exp(logit))
        if has_noise:
            return mpmath.log(
                mpmath.binomial(up + down, up) * mpmath.beta(a + up, b + down) / mpmath.beta(a, b)
            )
        return mpmath.log(up ** (a - 1) * down ** (b - 1) / mpmath.beta(a, b))

    value, slope, bend = mpmath.diffs(height, mpmath.mpf(logit), 2)
    return float(value), float(slope), -float(bend)


@pytest.mark.parametrize(
    ("kind", "dtype", "tolerance"),
    [(Counts, np.float64, 1e-11), (Counts, np.float32, 2e-4), (Exact, np.float64, 1e-11)],
)
def test_a_cells_likelihood_and_its_derivatives(kind, dtype, tolerance):
    cells = CELLS.astype(dtype)
    if kind is Exact:
        cells[:, 0] = np.round(special.expit(cells[:, 2] + 0.5) * 2**40) / 2**40
        cells[:, 1] = 1 - cells[:, 0]

    @jax.jit
    def found(up, down, logit, log_total):
        rows = Responses(kind(up[:, None], down[:, None]), jnp.ones_like(up)[:, None])
        chunk = Chunk.of(Model(FAMILIES["beta"], "logit"), jnp.ones((1, 1), dtype), rows)
        # A row of one value is constant, and would be given harmless data.
        chunk = dataclasses.replace(
            chunk, observed=kind(up[None], down[None]), weights=rows.weights.T
        )
        cell = terms(chunk, log_total, logit[None])
        return jnp.concatenate([cell.value, cell.slope, cell.curvature])

    with mpmath.workdps(60):
        expected = [by_mpmath(kind.has_noise, *map(float, cell)) for cell in cells]
    np.testing.assert_allclose(found(*cells.T).T, expected, rtol=tolerance, atol=tolerance)


DESIGN = np.column_stack([np.ones(8), np.repeat([-0.5, 0.5], 4), np.arange(8) % 3 - 1.0])


def test_the_information_keeps_a_light_group_in_float32():
    weights = np.repeat([1e3, 1e-5], 4)[:, None]
    basis = jax.jit(Basis.of)(np.float32(DESIGN), np.float32(weights), np.ones((3, 1), bool))
    information = DESIGN.T @ (weights * DESIGN)
    np.testing.assert_allclose(
        np.diag(basis.inverse[..., 0]), np.diag(np.linalg.inv(information)), rtol=1e-3
    )
    np.testing.assert_allclose(basis.log_determinant, np.linalg.slogdet(information)[1], atol=1e-3)


def test_a_missing_group_leaves_one_direction_open():
    is_used = np.column_stack([np.ones(8, bool), np.arange(8) < 4])
    whole, lacking = np.moveaxis(jax.jit(null_directions)(DESIGN, is_used), -1, 0)
    assert not whole.any()
    np.testing.assert_allclose(lacking, [[0, 0, 0], [0.5, 1, 0], [0, 0, 0]], rtol=1e-12)


def test_the_bins_have_students_masses_far_into_both_tails():
    places = np.float32(_BINS[:, None])
    edges = (np.float64(places[1:] + places[:-1]).ravel() / 2 - 1) / 0.1
    below, above = np.diff([0, *stats.t.cdf(edges, 4), 1]), -np.diff([1, *stats.t.sf(edges, 4), 0])
    found = jax.jit(bin_masses)(places, np.float32([1]), np.float32([0.1]))
    np.testing.assert_allclose(found[:, 0], np.where(_BINS < 1, below, above), rtol=1e-4)


def test_a_variances_likelihood_is_interpolated_exactly_and_a_cliff_makes_no_peak():
    def heights(s):
        return np.column_stack([5 * (s - np.exp(s - 0.3)), np.where(s > 4, -1e4, 0)])

    found = jax.jit(interpolated)(heights(_NODES))
    np.testing.assert_allclose(found[:, 0], heights(_BINS)[:, 0], rtol=1e-10)
    assert found[:, 1].max() < 1e-9
