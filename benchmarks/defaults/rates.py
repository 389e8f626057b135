"""A posterior's prior, on rare rates and on real columns; and the intervals of shrunken rates."""

import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxbeta as jb
from benchmarks.columns import reference_columns
from benchmarks.defaults import COVERS, Figure
from benchmarks.defaults.regressions import TRUTHS, responses

UNIFORM_MEAN = {"mean": dist.Beta(1.0, 1.0), "concentration": dist.LogNormal(3.0, 3.0)}
_HELD = 100  # values of a column, at most


def gains_over_uniform_mean(columns, size, splits, family="scbeta"):
    """For each column, the default prior's mean gain in the log-density of a held-out value."""
    generator = np.random.default_rng(size)
    rows = [generator.permutation(x) for x in columns for _ in range(splits)]
    train = np.array([row[:size] for row in rows])
    held = np.array([np.resize(row[size:], _HELD) for row in rows])
    default, uniform = (
        jb.posterior_batch(train, family, prior=prior).distribution.log_prob(held.T)
        for prior in ("auto", UNIFORM_MEAN)
    )
    # A split whose values are all tied has no posterior.
    return np.nanmean(np.mean(default - uniform, axis=0).reshape(-1, splits), axis=1)
