"""A row of a batch is the single call on it, in either precision and from either end."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbeta as jb
from tests.invariants import invariants
from tests.invariants.cases import DEFAULTS
from tests.invariants.study import Study

NOT_IN_A_BATCH = {option: DEFAULTS[option] for option in ("response", "ends", "bounds")}


def studies(entry):
    """Each program takes long to compile, so the slow suite has one, for the beta."""
    every = (Study(entry, study.case | NOT_IN_A_BATCH) for study in invariants.studies(entry))
    distinct = {invariants.label(study): study for study in every}
    first = next(study for study in distinct.values() if study.case["family"] == "beta")
    slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
    return [
        pytest.param(study, id=label, marks=slow if study is first else exhaustive)
        for label, study in distinct.items()
    ]


def rows_and_options(study):
    """The second row has a value that float32 rounds to 0 or 1. The padding has no weight."""
    x = np.tile(study.frame.y, (2, 1))
    x[1, 0] = study.outward(1 - 2.0**-40)
    x, weights = np.c_[x, [np.nan, 1]], np.r_[study.frame.weight, 0]
    return x, study.options | {"family": study.settings["family"], "weights": weights}


@pytest.mark.parametrize("in_float64", [True, False])
@pytest.mark.parametrize("study", studies("fit"))
def test_a_row_is_the_single_fit(study, in_float64):
    tolerance = 1e-5 if in_float64 else 2e-3
    for written in (study, study.but(mirrored=True)):
        x, options = rows_and_options(written)
        with jax.enable_x64(in_float64):
            batch = jax.device_get(jb.fit_batch(x, **options))
        for row, values in enumerate(x):
            single = jb.fit(values, **options)
            assert batch.status[row] == single.status
            for member in ("log_likelihood", "n", "bic"):
                assert_allclose(getattr(batch, member)[row], getattr(single, member), 1e-5, 1e-3)
            for name, value in single.params.items():
                assert_allclose(batch.params[name][row], value, tolerance)
                assert_allclose(batch.stderr[name][row], single.stderr[name], 10 * tolerance)


@pytest.mark.parametrize("in_float64", [pytest.param(True, marks=pytest.mark.exhaustive), False])
@pytest.mark.parametrize("study", studies("posterior"))
def test_a_row_is_the_single_posterior(study, in_float64):
    for written in (study, study.but(mirrored=True)):
        x, options = rows_and_options(written)
        with jax.enable_x64(in_float64):
            batch = jax.device_get(jb.posterior_batch(x, **options))
        for row, values in enumerate(x):
            single = jb.posterior(values, **options)
            assert batch.status[row] == single.status
            assert_allclose(batch.log_evidence[row], single.log_evidence, atol=0.02)
            for name, value in single.params.items():
                assert_allclose(batch.params[name][row], value, 0.02)
