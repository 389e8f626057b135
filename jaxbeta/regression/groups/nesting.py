"""Whether one model's random effects are a special case of another's."""

from typing import NamedTuple

import numpy as np

from jaxbeta.regression.model.spans import spans
from jaxbeta.regression.problem import RegressionProblem


class _Varying(NamedTuple):
    """The effects whose deviation is not held at 0. What is free is NaN."""

    design: np.ndarray
    deviations: np.ndarray
    cor: float

    @classmethod
    def of(cls, problem: RegressionProblem) -> "_Varying":
        if problem.grouping is None:
            return cls(np.zeros((len(problem.weights), 0)), np.zeros(0), np.nan)
        held, layout = np.where(problem.box.fixed, problem.box.lower, np.nan), problem.layout
        varies = held[layout["sd"]] != 0
        cor = held[layout["cor"]][0] if varies.sum() > 1 else np.nan
        return cls(problem.grouping.design[:, varies], held[layout["sd"]][varies], cor)

    @property
    def is_free(self) -> bool:
        return bool(np.isnan(np.r_[self.deviations, self.cor]).all())


def why_not_nested(larger: RegressionProblem, smaller: RegressionProblem) -> str | None:
    big, small = _Varying.of(larger), _Varying.of(smaller)
    if small.deviations.size:
        if not big.deviations.size:
            return "the smaller one has random effects that the larger lacks"
        assert larger.grouping is not None and smaller.grouping is not None
        codes = np.c_[larger.grouping.codes, smaller.grouping.codes]
        if len(np.unique(codes, axis=0)) > codes.max(axis=0).min() + 1:
            return "their groups differ"
    if spans(big.design, small.design) if big.is_free else _holds_alike(big, small):
        return None
    return "the smaller one has a random effect that the larger lacks, or fixes otherwise"


def added_effects(larger: RegressionProblem, smaller: RegressionProblem) -> int:
    """How much lower the rank of the smaller one's covariance is, which puts it on a boundary."""
    big, small = (
        each.deviations.size - (abs(each.cor) == 1) for each in map(_Varying.of, (larger, smaller))
    )
    return int(big - small)


def _holds_alike(big: _Varying, small: _Varying) -> bool:
    """The smaller one's columns must be among the larger's, with the same values held."""
    is_same = np.all(big.design[:, :, None] == small.design[:, None], axis=0)
    if not is_same.any(axis=0).all():
        return False
    deviations = np.where(is_same, small.deviations, 0).sum(axis=1)
    cor = small.cor if is_same.any(axis=1).all() else big.cor
    held, values = np.r_[big.deviations, big.cor], np.r_[deviations, cor]
    return bool(np.all(np.isnan(held) | (held == values)))
