"""The result of ``regress``."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from jaxbeta.inputs.options import check_choice
from jaxbeta.law import PARAMETERS, Family
from jaxbeta.likelihoods.observed.exact import Exact
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.messages import Text, counted, table, warn
from jaxbeta.results import intervals, pictures, plots
from jaxbeta.results.advice import notes
from jaxbeta.results.laws import Laws
from jaxbeta.results.prediction import Recipe, laws_at, row_scores
from jaxbeta.results.resampling import bootstrap_tests
from jaxbeta.results.scale import MASSES, Scale
from jaxbeta.results.text import Criteria, LikelihoodRatio
from jaxbeta.search.estimate import Estimate
from jaxbeta.search.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS = ("mean", "mode", "variance", "quantile", "concentration", "link", "distribution")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Regression(Criteria):
    """A fitted regression.

    Attributes:
        params: the coefficients by name; then those of the second part, as
            "log_concentration[name]"; then "gamma", "delta", "zero" and "one", where they apply.
        cov: their covariance, in that order, from the observed information.
    """

    formula: str
    params: dict[str, float]
    cov: np.ndarray
    log_likelihood: float
    n: float
    status: Status
    _recipe: Recipe
    _scale: Scale
    _rows: Problem  # with those on a point mass
    _bread: np.ndarray | None = None  # the inverse information, where cov is a sandwich
    fixed: tuple[str, ...] = ()

    @classmethod
    def _of(
        cls, formula: str, recipe: Recipe, scale: Scale, rows: Problem, found: Estimate
    ) -> "Regression":
        shared = rows.family.parameters[2:]
        names = recipe.coefficients(shared + (MASSES if scale.masses else ())) + list(shared)
        extended = scale.extend(
            dict(zip(names, found.parameters.tolist(), strict=False)),
            found.reported_covariance()[: len(names), : len(names)],
            float(found.log_likelihood),
            float(rows.weights[is_inside(rows)].sum()),
        )
        return cls(formula, *extended, Status(int(found.status)), recipe, scale, rows)

    @property
    def family(self) -> str:
        return self._rows.family.name

    @property
    def _problem(self) -> Problem:
        return self._rows.take(is_inside(self._rows))

    @property
    def _coefficients(self) -> int:
        return len(self._rows.box.lower) - 2

    @property
    def _names(self) -> list[str]:
        return [*list(self.params)[: self._coefficients], *PARAMETERS[2:]]

    @property
    def _vector(self) -> np.ndarray:
        size = self._coefficients + self._rows.family.degree - 1
        return np.r_[list(self.params.values())[:size], self._rows.box.lower[size:]]

    def _range(self, name: str) -> tuple[float, float]:
        return intervals.REAL if name in self._names[:-2] else intervals.UNIT

    def _stride(self, name: str) -> float:
        """A first step along a coefficient's profile."""
        designs = np.hstack([predictor.design for predictor in self._rows.predictors])
        rough = 0.1 / abs(designs[:, self._names.index(name)]).max()
        return self.stderr[name] if self.stderr[name] > 0 else rough

    def _laws(self, predictors: Any) -> Laws:
        masses = self._scale.masses and tuple(self.params[name] for name in MASSES)
        laws = laws_at(self._rows, predictors, self._vector)
        known = ~np.isnan(sum(self._rows.replace(predictors=predictors).rows.linear(self._vector)))
        if lost := np.sum(np.isnan(laws.parameters[0]) & known):
            warn(
                f"In {counted(lost, 'row')}, no {self._family.label} distribution has the predicted "
                f"{self._rows.location.target} and concentration. Those predictions are NaN."
            )
        return laws.on_scale(self._scale.bounds, masses)

    @property
    def _inner_laws(self) -> Laws:
        return laws_at(self._rows, self._problem.predictors, self._vector)

    @property
    def _family(self) -> Family:
        return self._rows.family

    @property
    def n_parameters(self) -> int:
        return int(np.sum(~self._rows.box.fixed)) + self._scale.mass_parameters

    @property
    def n_omitted(self) -> int:
        """How many rows ``nan_policy="omit"`` and ``boundary="drop"`` left out."""
        return self._scale.omitted

    @property
    def stderr(self) -> dict[str, float]:
        return dict(zip(self.params, np.sqrt(np.diag(self.cov)).tolist(), strict=True))

    @property
    def z_values(self) -> dict[str, float]:
        """Each coefficient over its standard error. γ, δ and the masses have no null value of 0."""
        return {
            name: self.params[name] / error
            for name, error in list(self.stderr.items())[: self._coefficients]
        }

    @property
    def p_values(self) -> dict[str, float]:
        return {name: 2 * float(special.ndtr(-abs(z))) for name, z in self.z_values.items()}

    def sandwich(self) -> "Regression":
        """The same fit with sandwich (HC0) standard errors, z values and intervals."""
        problem, cov = self._problem, self.cov.copy()
        size = self._coefficients + problem.family.degree - 1
        bread = (self.cov if self._bread is None else self._bread)[:size, :size]
        scores = row_scores(problem, self._vector)[:, :size]
        influence = np.where(np.isnan(np.diag(bread)), 0, scores) @ np.nan_to_num(bread)
        cov[:size, :size] = np.where(
            np.isnan(bread), np.nan, (influence.T * problem.weights) @ influence
        )
        return dataclasses.replace(self, cov=cov, _bread=bread)

    def confint(
        self, level: float = 0.95, *, method: str | None = None, draws: int = 1000, seed: int = 0
    ) -> dict[str, tuple[float, float]]:
        """A confidence interval (low, high) for each parameter.

        Args:
            level: the intended coverage.
            method: "wald", "profile", or "bootstrap", which resamples rows. The default is Wald's
                for the coefficients and masses, and the profile for γ and δ.
            draws: the number of bootstrap resamples.
            seed: fixes the resamples.
        """
        found = intervals.intervals(self, level, method or "wald", draws, seed)
        if method is None and self.converged:
            found |= intervals.profile(self, level, self._family.parameters[2:])
        return found

    def lr_test(
        self, other: "Regression", method: str = "chi2", *, draws: int = 199, seed: int = 0
    ) -> LikelihoodRatio:
        """The likelihood-ratio test between two nested fits, given in either order.

        With method="bootstrap", p comes from ``draws`` data sets simulated from the smaller fit.
        Use that to test γ and δ, for which "chi2" rejects too often.
        """
        check_choice("method", method, ("chi2", "bootstrap"))
        smaller, larger = sorted((self, other), key=lambda fit: fit.n_parameters)
        if reason := _why_not_nested(larger, smaller):
            raise ValueError(f"The two fits are not nested: {reason}.")
        if method == "chi2":
            return LikelihoodRatio.between(larger, smaller)
        return bootstrap_tests(smaller, [larger], draws, seed)[0]

    def predict(
        self, frame: Any = None, kind: str = "mean", *, q: Any = None, offset: Any = None
    ) -> Any:
        """Predictions on the response's own scale, for new data or else for the rows fitted.

        Args:
            frame: a data frame or a mapping of columns.
            kind: "mean", "mode", "variance", "quantile", "concentration", "link" (the linear
                predictor) or "distribution". All but the last give NumPy arrays.
            q: for quantiles, a probability, or several to give one column each.
            offset: for new data, if the fit's offset was not a named column.
        """
        check_choice("kind", kind, _KINDS)
        if (kind == "quantile") != (q is not None) or not (
            q is None or np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1))
        ):
            raise ValueError(
                'Pass kind="quantile" together with probabilities in [0, 1], such as q=[0.05, '
                "0.95]."
            )
        if frame is None and offset is not None:
            raise ValueError("offset is for new data. Pass the frame as well.")
        predictors = (
            self._rows.predictors if frame is None else self._recipe.predictors(frame, offset)
        )
        if kind in ("link", "concentration"):
            first, second = self._rows.replace(predictors=predictors).rows.linear(self._vector)
            return first if kind == "link" else np.exp(second)
        laws = self._laws(predictors)
        if kind == "distribution":
            return laws.distribution
        if kind == "quantile":
            return np.moveaxis(laws.evaluate("icdf", np.asarray(q, float)[..., None]), -1, 0)
        # The mode that is regressed is that of the values between any point masses.
        return (laws.on_scale(self._scale.bounds, None) if kind == "mode" else laws).evaluate(kind)

    def residuals(self, seed: int = 0) -> np.ndarray:
        """Quantile residuals Φ⁻¹(F(y)) (Dunn and Smyth): standard normal if the model holds.

        A value on a point mass is placed at random within its jump, by the ``seed``.
        """
        observed: Any
        observed, laws = self._rows.observed, self._laws(self._rows.predictors)
        below, above = laws.log_tails(observed)
        share = 1 - np.random.default_rng(seed).random(len(below))
        with np.errstate(all="ignore"):
            if laws.masses:
                zero, one, between = np.log([*laws.masses, 1 - sum(laws.masses)])
                at_zero, at_one = observed.x == 0, observed.rest == 0
                below, above = (
                    np.logaddexp(zero, between + below),
                    np.logaddexp(one, between + above),
                )
                below = np.select([at_zero, at_one], [zero + np.log(share), 0], below)
                above = np.select([at_zero, at_one], [0, one + np.log(share)], above)
        return np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above))

    def summary(self) -> str:
        """The coefficient tables as text."""
        model, location, concentration = (
            self._rows.location,
            self._recipe.location,
            self._recipe.concentration,
        )
        stderr, z, p = self.stderr, self.z_values, self.p_values
        labels = location.names + concentration.names
        rows = [
            (label, self.params[n], stderr[n], f"{z[n]:.2f}", f"{p[n]:.2g}")
            for label, n in zip(labels, z, strict=True)
        ]
        errors, split = (
            "std. error" if self._bread is None else "sandwich s.e.",
            len(location.names),
        )
        parts = [
            self.formula
            + "\n"
            + self._headline(f"{self._rows.family.label} regression fitted", self._scale),
            table((f"{model.target} ({model.link})", "estimate", errors, "z", "p"), rows[:split]),
            table(("concentration (log)", "estimate", errors, "z", "p"), rows[split:]),
        ]
        if len(concentration.names) == 1 and np.all(self._rows.predictors[1].design == 1):
            parts[-1] += f"\nconcentration (phi) = {math.exp(rows[-1][1]):.5g}"
        if shared := [
            (name, value, stderr[name]) for name, value in self.params.items() if name not in z
        ]:
            parts.append(table(("shared", "estimate", errors), shared))
        return Text("\n\n".join([*parts, notes(self)]))

    def __repr__(self) -> str:
        return self.summary()

    def plot(self) -> "Figure":
        """Residuals against fitted values, their Q-Q plot, and the responses against the fit."""
        residuals = self.residuals()
        levels, ordered = pictures.empirical_quantiles(residuals, self._rows.weights)
        observed = self._scale.outward(self._rows.observed.span()[0])
        quantiles = special.ndtri(levels), ordered
        return plots.plot_regression(observed, self.predict(), residuals, quantiles)


def is_inside(rows: Problem) -> np.ndarray:
    """Which rows are not on a point mass."""
    if isinstance(rows.observed, Exact):
        return (rows.observed.x > 0) & (rows.observed.rest > 0)
    lower, upper = rows.observed.span()
    return (upper > 0) & (lower < 1)


def _why_not_nested(larger: Regression, smaller: Regression) -> str:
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
    if big.location != small.location:
        return "their targets or links differ, so compare their AIC"
    for outer, part in zip(big.rows.predictors, small.rows.predictors, strict=True):
        basis, inner = np.linalg.qr(outer.design)[0], np.c_[part.design, part.offset - outer.offset]
        missed = np.linalg.norm(inner - basis @ (basis.T @ inner), axis=0)
        if np.any(missed > 1e-7 * np.linalg.norm(inner, axis=0)):
            return "the smaller one has a term that the larger lacks"
    return ""
