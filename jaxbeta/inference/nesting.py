"""Whether one regression is a special case of another, and by which restrictions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from jaxbeta.inference.wald import Restrictions
from jaxbeta.likelihoods.ends import NEVER
from jaxbeta.likelihoods.predictors import Linear
from jaxbeta.search.layout import MAP

if TYPE_CHECKING:
    from jaxbeta.results.regression import Regression


def restrictions(larger: Regression, smaller: Regression) -> Restrictions:
    """What the smaller model says of the larger one's parameters. It must be nested in that."""
    _check_alike(larger, smaller)
    pairs = zip(_free_predictors(larger), _free_predictors(smaller, larger), strict=True)
    blocks = [_restricted(whole, part) for whole, part in pairs]
    big, small = larger._rows.box.last(2), smaller._rows.box.last(2)
    blocks.append(
        Restrictions(
            np.eye(2)[np.ix_(small.fixed & ~big.fixed, ~big.fixed)],
            small.lower[small.fixed & ~big.fixed],
        )
    )
    values = np.concatenate([block.values for block in blocks])
    matrix = np.zeros((len(values), len(larger.params)))
    matrix[:, np.flatnonzero(~larger._rows.box.fixed)] = linalg.block_diag(
        *(b.matrix for b in blocks)
    )
    return Restrictions(matrix, values)


def _not_nested(reason: str) -> ValueError:
    return ValueError(f"The two fits are not nested: {reason}.")


def _check_alike(larger: Regression, smaller: Regression) -> None:
    big, small = larger._rows, smaller._rows
    data = (
        (*fit._rows.observed.columns, fit._rows.weights, fit._scale.bounds)
        for fit in (larger, smaller)
    )
    if big.observed.kind != small.observed.kind or not all(map(np.array_equal, *data)):
        raise _not_nested("they were fitted to different responses, rows or weights")
    if larger.n_parameters == smaller.n_parameters:
        raise _not_nested("they have the same number of parameters, so compare their AIC")
    if big.family != small.family and not big.family.contains(small.family):
        raise _not_nested(f"{big.family.label} does not contain {small.family.label}")
    differences = abs(np.subtract(big.box.last(2), small.box.last(2))).max(axis=0)
    if np.any(big.box.fixed[MAP] & (differences > 1e-5)):
        raise _not_nested("the larger one fixes gamma or delta where the smaller does not")
    has_constants = smaller._scale.masses and big.location.ends == "inflate"
    if big.location.ends != small.location.ends and not has_constants:
        raise _not_nested("they model the ends in different ways, so compare their AIC")
    if big.location[:2] != small.location[:2]:
        raise _not_nested("their targets or links differ, so compare their AIC")


def _free_predictors(fit: Regression, like: Regression | None = None) -> list[Linear]:
    """With the fixed coefficients moved into the offsets.

    Beside a fit whose masses have predictors, constant masses become intercepts.
    """
    rows, fixed = fit._rows.rows, fit._rows.box.fixed
    offsets = rows.linear(np.where(fixed, fit._vector, 0))
    held = np.split(fixed, np.cumsum([design.shape[1] for design, _ in rows.predictors]))
    predictors = [
        Linear(p.design[:, ~h], o) for p, h, o in zip(rows.predictors, held, offsets, strict=False)
    ]
    if like is not None and like._rows.location.ends and fit._scale.masses:
        ones = np.ones(len(fit._rows.weights))
        occurring, absent = (
            Linear(ones[:, None], 0 * ones),
            Linear(ones[:, None][:, :0], -NEVER * ones),
        )
        predictors += [occurring if mass else absent for mass in fit._scale.masses]
    return predictors


def _restricted(whole: Linear, part: Linear) -> Restrictions:
    """With the whole design as QR, the values Rb must stay in the span of the part's own."""
    basis, factor = np.linalg.qr(whole.design)
    wanted = np.c_[part.design, part.offset - whole.offset]
    inside = basis.T @ wanted
    sizes = np.linalg.norm(np.c_[part.design, abs(part.offset) + abs(whole.offset)], axis=0)
    if np.any(np.linalg.norm(wanted - basis @ inside, axis=0) > 1e-7 * sizes):
        raise _not_nested("the smaller one has a term that the larger lacks, or fixes otherwise")
    across = np.linalg.qr(inside[:, :-1], mode="complete")[0][:, part.design.shape[1] :].T
    return Restrictions(across @ factor, across @ inside[:, -1])
