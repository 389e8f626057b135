"""The result of ``regress``."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbeta.inference import diagnostics, intervals, plot_data
from jaxbeta.inference.bands import band
from jaxbeta.inference.effects import Population, marginal_effects
from jaxbeta.inference.influence import cooks_distance, influences
from jaxbeta.inference.laws import FittedLaws
from jaxbeta.inference.likelihood_ratio import LikelihoodRatio
from jaxbeta.inference.nesting import restrictions
from jaxbeta.inference.prediction import KINDS, PredictedRows
from jaxbeta.inference.resampling import bootstrap_tests, units_in
from jaxbeta.inference.sandwich import Sampling
from jaxbeta.inference.significance import Rule
from jaxbeta.inference.wald import Wald, all_zero, wald_test
from jaxbeta.inputs.clusters import cluster_codes
from jaxbeta.inputs.frames import Frame, one_thread_at_a_time
from jaxbeta.inputs.model_formula import ModelFormula
from jaxbeta.inputs.options import check_choice
from jaxbeta.inputs.scale import MASSES, DataScale
from jaxbeta.law import PARAMETERS, Family
from jaxbeta.likelihoods.predictors import Linear
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.likelihoods.rowwise import Rows
from jaxbeta.messages import counted, warn
from jaxbeta.report import plots, regression_summary
from jaxbeta.report.data_frames import as_frame
from jaxbeta.results.criteria import Criteria
from jaxbeta.search.estimate import Estimate
from jaxbeta.search.layout import MAP
from jaxbeta.search.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import Index


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Regression(Criteria):
    """A fitted regression.

    Attributes:
        params: the coefficients by name; then those of the second part, as
            "log_concentration[name]"; any for the ends, as "zero[name]" and "one[name]", or
            "cutpoint[zero]" and "cutpoint[one]"; then "gamma", "delta" and constant masses.
        cov: their covariance, in that order, from the observed information.
    """

    formula: str
    params: dict[str, float]
    cov: np.ndarray
    log_likelihood: float
    n: float
    status: Status
    fixed: tuple[str, ...]
    _recipe: ModelFormula
    _scale: DataScale
    _rows: Problem  # with those on a point mass
    _kept: np.ndarray | None
    _frame: Frame | None = None  # for the columns that name clusters; it is not stored
    _labels: "Index | None" = None  # that frame's, by which clusters are matched
    _bread: np.ndarray | None = None  # the inverse information, where cov is a sandwich
    _sampling: Sampling | None = None  # of that sandwich; unknown in some stored results

    @classmethod
    def _of(
        cls, formula: str, names: list[str], found: Estimate, fixed: tuple[str, ...], *sources: Any
    ) -> "Regression":
        _, scale, rows, *_ = sources
        names = [*names, *rows.family.parameters[2:]]
        params, cov, log_likelihood, n = scale.extend(
            dict(zip(names, found.parameters.tolist(), strict=False)),
            found.reported_covariance()[: len(names), : len(names)],
            float(found.log_likelihood),
            float(rows.weights.sum()) - sum(scale.masses or ()),
        )
        status = Status(int(found.status))
        return cls(formula, params, cov, log_likelihood, n, status, fixed, *sources)

    @property
    def family(self) -> str:
        return self._rows.family.name

    @property
    def _problem(self) -> Problem:
        return (
            self._rows.take(self._rows.observed.outcome().between)
            if self._scale.masses
            else self._rows
        )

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

    @property
    def _rule(self) -> Rule:
        return Rule.of(self._problem, self._sampling is not None and self._sampling.by_weight)

    @property
    def _model_cov(self) -> np.ndarray:
        return self.cov if self._bread is None else self._bread

    def _range(self, name: str) -> tuple[float, float]:
        return intervals.REAL if name in self._names[:-2] else intervals.UNIT

    def _stride(self, name: str) -> float:
        """A first step along a coefficient's profile."""
        designs = np.hstack([predictor.design for predictor in self._rows.predictors])
        rough = 0.1 / abs(designs[:, self._names.index(name)]).max()
        return self.stderr[name] if self.stderr[name] > 0 else rough

    def _outlook(self, predictors: tuple[Linear, ...] | None = None) -> PredictedRows:
        rows, vector = self._rows, self._vector
        linear = Rows(rows.observed, predictors or rows.predictors).linear(vector)
        shared = dict(zip(PARAMETERS[MAP], vector[MAP], strict=True))
        shared |= {name: self.params[name] for name in MASSES if self._scale.masses}
        return PredictedRows(rows.family, rows.location, self._scale.bounds, linear, shared)

    @one_thread_at_a_time()
    def _predictors(self, frame: Any, offset: Any) -> tuple[Linear, ...]:
        _check_offset(frame, offset)
        if frame is None:
            return self._rows.predictors
        frame = Frame(frame)
        return self._recipe.predictors(
            frame, self._recipe.shift(frame, offset), self._scale.nan_policy
        )

    @property
    def _inner_laws(self) -> FittedLaws:
        """For the rows of ``_problem``, on the unit scale."""
        outlook = self._outlook(self._problem.predictors)
        return outlook.laws.on_scale((0, 1), self._rows.location.ends and outlook.masses)

    @property
    def kept(self) -> np.ndarray:
        """For each row of the frame, whether it was used."""
        if self._kept is None and self.n_omitted:
            raise ValueError("This fit was stored without a record of its rows. Fit it again.")
        return np.ones(len(self._rows.weights), bool) if self._kept is None else self._kept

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
        """Two-sided, by the rule that gives ``confint`` its Wald intervals."""
        rule = self._rule
        return {name: float(rule.p_value(z * z)) for name, z in self.z_values.items()}

    def sandwich(self, cluster: Any = None, sampling_weights: bool = False) -> "Regression":
        """The same fit with sandwich (HC0) standard errors, z values and intervals.

        Args:
            cluster: a column name, or a label for each row; or two of either, as a list or a frame,
                for two-way clusters. Rows of a cluster may be dependent. The variance is scaled by
                G / (G − 1) for G clusters.
            sampling_weights: whether the weights are inverse chances of selection, not frequencies.
        """
        if cluster is None:
            return self._under(Sampling((), sampling_weights))
        kept = np.ones(len(self._rows.weights), bool) if self._kept is None else self._kept
        codes = cluster_codes(cluster, self._frame, self._labels, kept)
        return self._under(Sampling(codes, sampling_weights))

    def _under(self, sampling: Sampling) -> "Regression":
        cov = sampling.covariance(influences(self), self._rows.weights)
        is_negative = (np.diag(cov) < 0) & ~np.isnan(np.diag(self._model_cov))
        if is_negative.any():
            names = ", ".join(np.array(list(self.params))[is_negative])
            warn(
                "Two-way clusters give a negative variance, and so no standard error, for "
                f"{names}. Cluster by one of the two."
            )
        cov[np.isnan(self._model_cov) | is_negative | is_negative[:, None]] = np.nan
        return dataclasses.replace(self, cov=cov, _bread=self._model_cov, _sampling=sampling)

    def _like(self, other: "Regression") -> "Regression":
        """With the same sandwich as another fit of these rows."""
        if other._sampling is None:
            raise ValueError("Only one of the fits has a sandwich. Give both the same.")
        return self._under(other._sampling)

    def confint(
        self, level: float = 0.95, *, method: str | None = None, draws: int = 1000, seed: int = 0
    ) -> dict[str, tuple[float, float]]:
        """A confidence interval (low, high) for each parameter.

        Args:
            level: the intended coverage.
            method: "wald", "profile", or "bootstrap", which resamples rows. The default is Wald's
                for the coefficients and masses, and the profile for γ and δ.
            draws: the number of bootstrap resamples.
            seed: fixes the resamples, for rows in a given order.
        """
        if self._bread is not None and method not in (None, "wald"):
            raise ValueError(
                f"A sandwich has only Wald intervals. Ask the plain fit for {method!r}."
            )
        found = intervals.intervals(self, level, method or "wald", draws, seed)
        if method is None and self.converged and self._bread is None:
            found |= intervals.profile(self, level, self._family.parameters[2:])
        return found

    def wald_test(self, *names: str) -> Wald:
        """The test that these terms or coefficients are all 0, under this fit's own covariance.

        A term of a later part is named as its coefficients are, as in "log_concentration[g]".
        """
        listed = [n for each in names for n in (each if isinstance(each, list | tuple) else [each])]
        return wald_test(self, all_zero(self, listed))

    def lr_test(
        self, other: "Regression", method: str = "chi2", *, draws: int = 199, seed: int = 0
    ) -> LikelihoodRatio | Wald:
        """The likelihood-ratio test between two nested fits, given in either order.

        With method="bootstrap", p comes from ``draws`` data sets simulated from the smaller fit.
        Use that to test γ and δ, for which "chi2" rejects too often. The draws follow the order of
        the rows, so that another order is like another seed.

        A likelihood ratio cannot allow for a sandwich. If either fit has one, this warns, and gives
        the Wald test of the same restrictions.
        """
        check_choice("method", method, ("chi2", "bootstrap"))
        if not isinstance(other, Regression):
            raise TypeError(
                f"lr_test takes another result of regress, not {type(other).__name__}. To test "
                "terms by name, use wald_test."
            )
        smaller, larger = sorted((self, other), key=lambda fit: fit.n_parameters)
        restricted = restrictions(larger, smaller)
        if larger._bread is not None or smaller._bread is not None:
            robust = larger if larger._bread is not None else larger._like(smaller)
            warn(
                "A likelihood ratio takes no notice of a sandwich, so this is the Wald test of the "
                "same restrictions, under the sandwich. Call wald_test to ask for that."
            )
            return wald_test(robust, restricted)
        if method == "chi2":
            return LikelihoodRatio.between(larger, smaller)
        if larger._rows.location != smaller._rows.location:
            raise ValueError(
                'To simulate, both fits must model the ends alike. Give the smaller one="1".'
            )
        units = units_in(smaller._problem.weights)
        return bootstrap_tests(smaller, [larger], units, draws, seed)[0]

    def predict(
        self, frame: Any = None, kind: str = "mean", *, q: Any = None, offset: Any = None
    ) -> Any:
        """Predictions on the response's own scale, for new data or else for the rows fitted.

        Args:
            frame: a data frame or a mapping of columns.
            kind: "mean", "mode", "variance", "quantile", "concentration", "link" (the linear
                predictor), "zero" or "one" (the chance of that end), or "distribution". All but
                the last give NumPy arrays. For counts they describe the probability.
            q: for quantiles, a probability, or several to give one column each.
            offset: for new data, if the fit's offset was not a named column.
        """
        _check_kind(kind, q, KINDS)
        outlook = self._outlook(self._predictors(frame, offset))
        if kind not in ("link", "concentration", *MASSES) and (lost := outlook.lost):
            warn(
                f"In {counted(lost, 'row')}, no {self._family.label} distribution has the "
                f"predicted {outlook.location.target} and concentration. Those are NaN."
            )
        return (
            outlook.laws.distribution
            if kind == "distribution"
            else np.moveaxis(outlook.predict(kind, q), -1, 0)
        )

    def predict_interval(
        self,
        frame: Any = None,
        kind: str = "mean",
        level: float = 0.95,
        *,
        q: Any = None,
        offset: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """A pointwise confidence band (low, high) for ``predict``, by the delta method.

        For the range of a new response, use ``predict`` with kind="quantile" instead.
        """
        _check_kind(kind, q, KINDS[:-1])
        return band(self, self._predictors(frame, offset), kind, q, level)

    @one_thread_at_a_time()
    def marginal_effects(
        self, frame: Any = None, level: float = 0.95, *, offset: Any = None
    ) -> Any:
        """Each variable's average effect on the mean of all values (or on the regressed mode).

        A number gets the derivative, through every term that uses it. A factor or flag gets each
        level less the first. So does a term with steps, such as ``I(x > 15)``, in rows named after
        it; the slope of x is then that between the steps. The average is over the rows fitted, or
        over those of ``frame``.
        """
        _check_offset(frame, offset)
        population = (
            Population.fitted(self) if frame is None else Population.of(self, Frame(frame), offset)
        )
        return marginal_effects(self, population, level)

    def score(
        self, frame: Any, *, weights: Any = None, offset: Any = None, trials: Any = None
    ) -> float:
        """The mean log-likelihood of new rows, which are read as the fitted ones were."""
        with one_thread_at_a_time():
            reading, predictors = self._recipe.read(
                Frame(frame), self._scale.for_scoring, weights, offset, trials
            )
        observed, weights, _, scale = reading
        rows = self._rows.replace(observed=observed, weights=weights, predictors=predictors)
        return float((weights @ diagnostics.log_terms(self, rows) + scale.constant) / weights.sum())

    def residuals(self, seed: int | str = 0, kind: str = "quantile") -> np.ndarray:
        """One for each row fitted, whatever its weight.

        Args:
            seed: places at random, within its own probability, a count, an interval or an end.
                The draws follow the order of the rows. A kind may be given here instead.
            kind: "quantile" is Φ⁻¹(F(y)) (Dunn and Smyth), standard normal if the model holds.
                "response" is y less its mean, and "pearson" that over its standard deviation. There
                a count stands as its rate, and an interval as its median under the fit.
        """
        if isinstance(seed, str):
            return self.residuals(kind=seed)
        check_choice("kind", kind, ("quantile", "pearson", "response"))
        if kind == "quantile":
            return diagnostics.quantile_residuals(self, seed)
        misses = diagnostics.responses(self) - self.predict()
        return misses if kind == "response" else misses / np.sqrt(diagnostics.variances(self))

    @property
    def leverage(self) -> np.ndarray:
        """Each row's share of the expected information on the first part's free coefficients.

        They sum to the number of those. An interval counts as an exact value.
        """
        return diagnostics.leverage(self)

    @property
    def cooks_distance(self) -> np.ndarray:
        """How far the first part's k coefficients move without each row: d' cov⁻¹ d / k.

        A row goes with all its weight, so it counts for more than each of as many repeats. The
        covariance is the model's, also under a sandwich. It is NaN for a row that alone determines
        a coefficient, and 0 for one on a mass of ``boundary="inflate"``, which moves none of these.
        A cubic family is followed from its own maximum, where a new search might find another.
        """
        return cooks_distance(self)

    @property
    def pseudo_r2(self) -> float:
        """The squared correlation of the first predictor with the link of the response."""
        return diagnostics.pseudo_r2(self)

    def to_pandas(self, level: float = 0.95) -> Any:
        """By name: estimate, stderr, ``confint``'s low and high, and a coefficient's p_value."""
        ends, p = np.array(list(self.confint(level).values())), self.p_values
        columns = list(self.params.values()), list(self.stderr.values()), *ends.T
        return as_frame(list(self.params), *columns, [p.get(n, np.nan) for n in self.params])

    def summary(self) -> str:
        """The coefficient tables as text."""
        return regression_summary.summary(self)

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, ax: Any = None) -> "Figure":
        """Residuals against fitted means, their Q-Q plot, and the responses against the fit.

        A response that is known only as an interval is hollow, and has a bar over that interval.
        ``ax`` may give the axes for the first panel, or for several.
        """
        return plots.plot_regression(*plot_data.of_regression(self), ax)


def _check_offset(frame: Any, offset: Any) -> None:
    if frame is None and offset is not None:
        raise ValueError("offset is for new data. Pass the frame as well.")


def _check_kind(kind: str, q: Any, kinds: tuple[str, ...]) -> None:
    check_choice("kind", kind, kinds)
    if (kind == "quantile") != (q is not None) or (
        q is not None and not np.all(abs(np.subtract(q, 0.5)) <= 0.5)
    ):
        raise ValueError(
            'Pass kind="quantile" together with probabilities in [0, 1], such as q=[0.05, 0.95].'
        )
