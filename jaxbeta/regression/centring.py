"""The same regression on centred columns, for covariates that lie far from 0, as timestamps do.

Such a column is all but a multiple of the intercept. The two estimates, or two random effects, then
have a correlation that rounds to ±1, and no variance can be rebuilt from their covariance. So the
model is fitted and used on the design X B, and only what is reported is on the user's own columns.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxbeta.fitting.search.estimate import Estimate
from jaxbeta.fitting.search.layout import Box, Layout
from jaxbeta.regression.groups.covariance import transformed
from jaxbeta.regression.model.predictors import SD_COR, Linear, Part
from jaxbeta.regression.problem import Covariates, RegressionProblem
from jaxbeta.runtime.arrays import Flags, Floats, collinearity_limit

_NEARLY_COLLINEAR = 0.05  # the share of a column that those before it leave
_MOST_OCTAVES = 20  # from a size of 1


def centring_basis(design: np.ndarray, weights: Floats, is_free: Flags) -> np.ndarray:
    """B. It takes from a column its projection on the free ones before it, if little is then left.

    Those that are held come last, so that holding one means the same on both designs. A column
    of extreme size is also scaled, by a power of 2. Collinear columns stay as they are.
    """
    order, free = np.argsort(~is_free, kind="stable"), int(is_free.sum())
    scales = np.maximum(abs(design).max(axis=0, initial=0), np.finfo(design.dtype).tiny)[order]
    weighted = design[:, order] / scales * np.sqrt(weights / weights.sum())[:, None]
    factor, basis = np.asarray(np.linalg.qr(weighted, mode="r")), np.eye(len(order))
    for place, column in enumerate(order):
        before = min(place, free)
        size, left = np.linalg.norm(factor[:, place]), np.linalg.norm(factor[before:, place])
        if not left > collinearity_limit(design.dtype) * size:
            if place < free:
                return np.eye(len(order))
            continue
        if left < _NEARLY_COLLINEAR * size:
            mix = linalg.solve_triangular(factor[:before, :before], factor[:before, place])
            basis[order[:before], column], size = -mix * scales[place] / scales[:before], left
        if abs(octaves := np.round(np.log2(size * scales[place]))) > _MOST_OCTAVES:
            basis[:, column] /= 2.0**octaves
    return basis


class Centred(NamedTuple):
    """What a fit keeps of its form on the centred columns."""

    bases: dict[Part, np.ndarray]  # as in ``Centring``
    params: dict[str, float]
    cov: np.ndarray
    model_cov: np.ndarray  # the inverse information, also under a sandwich


class Centring(NamedTuple):
    """A user's coefficients, or effects, are B times those of the centred columns."""

    bases: dict[Part, np.ndarray]  # B, for each part in which it is not the identity

    @classmethod
    def of(cls, problem: RegressionProblem) -> "Centring":
        layout, is_free, weights = problem.layout, ~problem.box.fixed, problem.weights
        between = weights * problem.observed.outcome().between

        bases: dict[Part, np.ndarray] = {}
        for name, (design, _) in problem.predictors.items():
            informing = weights if problem.linking.sees_ends(name) else between
            bases[name] = centring_basis(np.asarray(design), informing, is_free[layout[name]])
        if problem.grouping:
            # A correlation that is held is that of the user's own columns.
            can_mix = is_free[layout["sd"]] & is_free[layout["cor"]].all()
            bases["effects"] = centring_basis(problem.grouping.design, weights, can_mix)
        return cls({name: b for name, b in bases.items() if np.any(b != np.eye(len(b)))})

    def design(self, part: Part, design: np.ndarray) -> np.ndarray:
        return design @ self.bases[part] if part in self.bases else design

    def covariates(self, covariates: Covariates) -> Covariates:
        predictors, grouping = covariates
        return Covariates(
            {
                name: Linear(self.design(name, np.asarray(design)), offset)
                for name, (design, offset) in predictors.items()
            },
            grouping and grouping._replace(design=self.design("effects", grouping.design)),
        )

    def problem(self, problem: RegressionProblem) -> RegressionProblem:
        if not self.bases:
            return problem
        units = np.ones(problem.layout.size)
        for part, basis in self.bases.items():
            units[problem.layout["sd" if part == "effects" else part]] = np.diag(basis)
        box = Box(problem.box.lower / units, problem.box.upper / units)
        return problem.replace(box=box, **self.covariates(problem.covariates)._asdict())

    def centred(self, layout: Layout, vector: Floats) -> np.ndarray:
        """A user's parameters, as those of the centred columns."""
        inverse = Centring({part: np.linalg.inv(basis) for part, basis in self.bases.items()})
        return inverse.uncentred(layout, vector)[0]

    def uncentred(self, layout: Layout, vector: Floats) -> tuple[np.ndarray, np.ndarray]:
        """The reverse, with its Jacobian."""
        vector, jacobian = np.array(vector), np.eye(layout.size)
        for part, basis in self.bases.items():
            if part == "effects":
                places = layout.places(*SD_COR)
                vector[places], rates = transformed(vector[places], basis)
            else:
                places = layout.places(part)
                vector[places], rates = basis @ vector[places], basis
            jacobian[np.ix_(places, places)] = rates
        return vector, jacobian

    def estimate(self, problem: RegressionProblem, centred: Estimate) -> Estimate:
        """That of the user's problem, from that of the centred one."""
        if not self.bases:
            return centred
        layout, box = problem.layout, problem.box
        parameters, jacobian = self.uncentred(layout, centred.parameters)
        # An sd or cor with no error is on its boundary, and is taken as known.
        is_open = ~centred.trusted & ~box.fixed
        if problem.grouping:
            is_open &= ~layout.mask(*SD_COR)
        is_lost = np.isnan(np.diag(centred.covariance))
        covariance = jacobian @ np.nan_to_num(centred.covariance) @ jacobian.T
        return centred._replace(
            parameters=np.where(box.fixed, box.lower, parameters),
            covariance=covariance,
            trusted=centred.trusted & ~jacobian[:, is_open | is_lost].any(axis=1),
        )
