"""Wald tests of linear restrictions on a regression's parameters."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxbeta.inputs.designs import FormulaPart
from jaxbeta.inputs.formulas import Terms, is_one_term
from jaxbeta.inputs.frames import one_thread_at_a_time
from jaxbeta.inputs.quoting import spelled
from jaxbeta.inputs.scale import MASSES
from jaxbeta.messages import warn

if TYPE_CHECKING:
    from jaxbeta.results.regression import Regression


class Wald(NamedTuple):
    """A test of some restrictions at once, from one fit's estimates and their covariance."""

    statistic: float
    df: int
    p_value: float


class Restrictions(NamedTuple):
    """That ``matrix`` times the parameters equals ``values``."""

    matrix: np.ndarray
    values: np.ndarray


def wald_test(fit: Regression, restrictions: Restrictions) -> Wald:
    used, df = restrictions.matrix.any(axis=0), len(restrictions.values)
    matrix, cov = restrictions.matrix[:, used], fit.cov[np.ix_(used, used)]
    if np.isnan(cov).any():
        warn("The test needs a standard error that the fit lacks, so it is NaN. See the summary.")
        return Wald(math.nan, df, math.nan)
    misses = matrix @ np.array(list(fit.params.values()))[used] - restrictions.values
    variance = matrix @ cov @ matrix.T
    errors = np.sqrt(abs(np.diag(variance)))
    sizes, axes = np.linalg.eigh(variance / np.outer(errors, errors))
    if not sizes.min() > 1e-13 * sizes.max():
        warn(
            "The covariance of what is tested is singular, as with too few clusters, so the test "
            "is NaN. Test fewer coefficients at once."
        )
        return Wald(math.nan, df, math.nan)
    statistic = float(np.sum((misses / errors @ axes) ** 2 / sizes))
    return Wald(statistic, df, float(fit._rule.p_value(statistic, df)))


@one_thread_at_a_time()
def all_zero(fit: Regression, names: Iterable[str]) -> Restrictions:
    """That these terms or coefficients are 0."""
    places, coefficients = set[int](), list(fit.params)[: fit._coefficients]
    for name in names:
        named = _places(fit, name)
        free = [place for place in named if coefficients[place] not in fit.fixed]
        if not free or any(fit.params[coefficients[place]] for place in set(named) - set(free)):
            raise ValueError(f"{name} is fixed, so it cannot be tested. Fit it freely.")
        places.update(free)
    if not places:
        raise ValueError('Name the terms or coefficients to test, as in wald_test("g", "x:g").')
    return Restrictions(np.eye(len(fit.params))[sorted(places)], np.zeros(len(places)))


def _places(fit: Regression, name: str) -> list[int]:
    """A term of a later part is named as its coefficients are, as in "log_concentration[g]"."""
    coefficients = list(fit.params)[: fit._coefficients]
    if name in coefficients:
        return [coefficients.index(name)]
    if name in list(fit.params):
        raise ValueError(f"{name} has no null value of 0. Use lr_test against a smaller model.")
    start, known = 0, []
    for title, part in zip(("", "log_concentration", *MASSES), fit._recipe.parts, strict=False):
        if part is None:
            continue
        opening, closing = (f"{title}[", "]") if title else ("", "")
        if isinstance(name, str) and name.startswith(opening) and name.endswith(closing):
            term = name.removeprefix(opening).removesuffix(closing)
            if places := _places_in(part, term):
                return [start + place for place in places]
        start += len(part.names)
        known += [f"{opening}{term}{closing}" for term in part.written_terms]
    raise ValueError(
        f"Unknown term or coefficient {name!r}. The terms are {', '.join(known) or 'constants'}; "
        "params names the coefficients. To test another hypothesis, give lr_test a smaller model."
    )


def _places_in(part: FormulaPart, term: str) -> list[int]:
    """Spacing and the order of factors do not matter, and g may stand for C(g)."""
    term = spelled(term) if term in part.columns else term
    try:
        wanted = Terms.parse(term, part.columns, part.context)
    except ValueError:
        return []
    if not is_one_term(term):
        return []
    terms, places = part.encoding.terms, part.places_of_terms
    for spelling in (lambda f: f.label, lambda f: f.plain_column or f.label):
        labels = set(map(spelling, wanted.factors.values()))
        for own, found in zip(terms.formula, places, strict=True):
            if labels and labels == set(map(spelling, terms.factors_of(own))):
                return found
    return []
