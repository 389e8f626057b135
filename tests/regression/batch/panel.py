"""One small matrix of counts, whose shape the tests share so as to compile once."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

import jaxbeta as jb

FORMULA = "~ group + dose"
SAMPLES = pd.DataFrame(
    {"group": list("abcabcabcabc"), "dose": np.arange(12) % 5 / 4},
    index=[f"s{number}" for number in range(12)],
)
ZEROS, UNSEEN, MISSING, WRONG, EMPTY = range(5)  # the rows that are out of the ordinary


def counts(rows=40):
    generator = np.random.default_rng(0)
    effects = np.outer(np.arange(rows) % 4 == 3, SAMPLES.group == "b") * 2
    mean = special.expit(generator.normal(-0.5, 1, (rows, 1)) + effects)
    trials = generator.integers(10, 60, mean.shape)
    y = generator.binomial(trials, generator.beta(30 * mean, 30 * (1 - mean))).astype(float)
    y[ZEROS, 1::3] = y[UNSEEN, 2::3] = trials[UNSEEN, 2::3] = y[EMPTY] = trials[EMPTY] = 0
    y[MISSING, 0], y[WRONG, 0] = np.nan, 0.5
    index = pd.Index([f"site{number}" for number in range(rows)], name="site")
    return tuple(pd.DataFrame(each, index, SAMPLES.index) for each in (y, trials))


Y, TRIALS = counts()


@cache
def fitted():
    return jb.regress_batch(FORMULA, SAMPLES, Y, trials=TRIALS)
