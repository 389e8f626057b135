"""Cook's distance in a regression with groups, against refits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbeta as jb
from references.dense import simulated


@pytest.mark.exhaustive
@pytest.mark.parametrize("weight", [1, 5, 100])
def test_cooks_distance_follows_the_refits_however_heavy_the_rows(weight):
    frame = simulated(30, 2).assign(weight=weight).drop(index=1)
    frame.loc[0, "y"] = 0.995  # a whole group that lies apart

    def fitted(rows):
        return jb.regress("y ~ x + w + (1 | g)", rows, "beta", weights="weight")

    fit = fitted(frame)
    refits = np.array([[*fitted(frame.drop(index=row)).params.values()] for row in frame.index])
    moves = (refits - [*fit.params.values()])[:, :3]
    true = np.sum(moves @ np.linalg.inv(fit.cov[:3, :3]) * moves, axis=1) / 3
    assert_allclose(fit.cooks_distance, true, atol=0.05 * true.max())
