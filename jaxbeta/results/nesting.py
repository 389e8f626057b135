"""Whether one regression is a special case of another."""

from typing import Any

import numpy as np

from jaxbeta.likelihoods.rowwise import Linear
from jaxbeta.search.protocol import MAP


def why_not_nested(larger: Any, smaller: Any) -> str:
    """Empty if it is."""
    big, small = larger._rows, smaller._rows
    data = (
        (*fit._rows.observed, fit._rows.weights, fit._scale.bounds) for fit in (larger, smaller)
    )
    if type(big.observed) is not type(small.observed) or not all(map(np.array_equal, *data)):
        return "they were fitted to different responses, rows or weights"
    if larger.n_parameters == smaller.n_parameters:
        return "they have the same number of parameters, so compare their AIC"
    if big.family != small.family and not big.family.contains(small.family):
        return f"{big.family.label} does not contain {small.family.label}"
    if np.any((big.box.lower[MAP] > small.box.lower[MAP] + 1e-5) & big.box.fixed[MAP]) or np.any(
        (big.box.upper[MAP] < small.box.upper[MAP] - 1e-5) & big.box.fixed[MAP]
    ):
        return "the larger one fixes gamma or delta where the smaller does not"
    outer, inner = _free_predictors(larger), _free_predictors(smaller)
    if smaller._scale.masses and big.location.ends == "inflate":  # constant masses are intercepts
        inner += [
            Linear(np.ones((len(offset), min(design.shape[1], 1))), offset)
            for design, offset in outer[2:]
        ]
    elif big.location.ends != small.location.ends:
        return "they model the ends in different ways, so compare their AIC"
    if big.location[:2] != small.location[:2]:
        return "their targets or links differ, so compare their AIC"
    for whole, part in zip(outer, inner, strict=True):
        basis = np.linalg.qr(whole.design)[0]
        wanted = np.c_[part.design, part.offset - whole.offset]
        missed = np.linalg.norm(wanted - basis @ (basis.T @ wanted), axis=0)
        if np.any(missed > 1e-7 * np.linalg.norm(wanted, axis=0)):
            return "the smaller one has a term that the larger lacks"
    return ""


def _free_predictors(fit: Any) -> list[Linear]:
    """With the fixed coefficients moved into the offsets."""
    rows, fixed = fit._rows.rows, fit._rows.box.fixed
    offsets = rows.linear(np.where(fixed, fit._vector, 0))
    held = np.split(fixed, np.cumsum([design.shape[1] for design, _ in rows.predictors]))
    return [
        Linear(p.design[:, ~h], o) for p, h, o in zip(rows.predictors, held, offsets, strict=False)
    ]
