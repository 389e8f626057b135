"""A cubic fit with many groups first climbs on a sample of them."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxbeta as jb
from jaxbeta.regression.groups import likelihood
from references.dense import simulated

pytestmark = pytest.mark.slow
FORMULA = "y ~ x + (1 | g)"


@pytest.mark.exhaustive
def test_a_sample_of_groups_leads_to_the_maximum_that_all_of_them_do(monkeypatch):
    frame = simulated(1300, 10, map_=(0.35, 0.6))
    sampled = jb.regress(FORMULA, frame)
    monkeypatch.setattr(likelihood, "_GROUPS_PER_SAMPLED", 10**9)
    assert_allclose(sampled.log_likelihood, jb.regress(FORMULA, frame).log_likelihood, atol=1e-3)


@pytest.mark.exhaustive
def test_a_group_that_holds_most_rows_is_not_left_out():
    giant = simulated(1, 20_000, total=6, map_=(0.15, 0.1), seed=1).assign(g=-1)
    frame = pd.concat([simulated(1300, 10), giant], ignore_index=True)
    held = jb.regress(FORMULA, frame, fixed={"gamma": 0, "delta": 0.558066})
    assert jb.regress(FORMULA, frame).log_likelihood > held.log_likelihood - 1e-3
