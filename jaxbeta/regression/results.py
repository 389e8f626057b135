"""The result of ``regress``."""

import dataclasses
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple, get_args, overload

import numpy as np
from numpy.typing import ArrayLike

from jaxbeta.distributions.base import ProportionDistribution
from jaxbeta.fitting.inference.criteria import Criteria
from jaxbeta.fitting.inference.fitted import Reported, standard_errors
from jaxbeta.fitting.inference.intervals import IntervalMethod
from jaxbeta.fitting.inference.likelihood_ratio import LikelihoodRatio
from jaxbeta.fitting.inference.scores import mean_score
from jaxbeta.fitting.inference.significance import Reference
from jaxbeta.fitting.inputs.frames import one_thread_at_a_time
from jaxbeta.fitting.inputs.observations import DataScale
from jaxbeta.fitting.inputs.options import check_choice
from jaxbeta.fitting.inputs.types import Clusters, ColumnOrName, FrameLike
from jaxbeta.fitting.likelihoods.parameters import Parameters
from jaxbeta.fitting.likelihoods.prior import NamedPrior, named
from jaxbeta.fitting.report.data_frames import as_frame, estimates_frame
from jaxbeta.fitting.report.plots import Panels
from jaxbeta.fitting.search.estimate import Estimate, Status
from jaxbeta.messages import require
from jaxbeta.regression.centring import Centred, Centring
from jaxbeta.regression.effects.curves import effect_picture
from jaxbeta.regression.effects.marginal import Population, marginal_effects
from jaxbeta.regression.effects.plots import plot_effect
from jaxbeta.regression.formula.frames import Frame
from jaxbeta.regression.formula.model_formula import ModelFormula
from jaxbeta.regression.inference import diagnostics, wald
from jaxbeta.regression.inference.bands import band, group_effects
from jaxbeta.regression.inference.cooks import cooks_distance
from jaxbeta.regression.inference.diagnostics import ResidualKind
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.intervals import regression_intervals
from jaxbeta.regression.inference.likelihood_ratio import TestMethod, between_regressions
from jaxbeta.regression.inference.prediction import KINDS, Kind, check_kind, prediction
from jaxbeta.regression.inference.scores import log_terms
from jaxbeta.regression.inference.small_sample.references import of_parameters
from jaxbeta.regression.inference.wald import Wald
from jaxbeta.regression.plots import plot_regression
from jaxbeta.regression.problem import Covariates, RegressionProblem
from jaxbeta.regression.sandwich.clusters import cluster_codes
from jaxbeta.regression.sandwich.covariance import with_sandwich
from jaxbeta.regression.sandwich.sampling import Sampling, Sandwich
from jaxbeta.regression.summary import regression_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame, Index


class RegressionSource(NamedTuple):
    """What a regression keeps of its formula and its data."""

    formula: ModelFormula
    parameters: Parameters
    scale: DataScale
    problem: RegressionProblem  # with the rows on a point mass
    kept: np.ndarray | None  # over the frame's rows; unknown in a result of version 1
    labels: "Index | None"  # the frame's, by which clusters are matched
    is_corrected: bool  # as in ``FittedModel``
    frame: Frame | None = None  # for the columns that name clusters; it is not stored

    @property
    def names(self) -> list[str]:
        return [*self.parameters.places, *self.scale.mass_names]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Regression(Criteria[float, Status, bool]):
    """A fitted regression.

    Attributes:
        params: the coefficients by name; then those of the second part, as
            "log_concentration[name]"; any for the ends, as "zero[name]" and "one[name]", or
            "cutpoint[zero]" and "cutpoint[one]"; any for random effects, as "sd[Intercept | g]",
            "sd[t | g]" and "cor[Intercept, t | g]"; then "gamma", "delta" and constant masses.
        cov: their covariance, in that order, from the observed information.
        newton_took_over: whether an ``optimizer`` stalled, and Newton's method did its work.
    """

    formula: str
    params: dict[str, float]
    cov: np.ndarray
    log_likelihood: float
    n: float
    status: Status
    newton_took_over: bool
    fixed: tuple[str, ...]
    _source: RegressionSource
    _sandwich: Sandwich | None = None
    _centred: Centred | None = None

    @property
    def family(self) -> str:
        return self._source.problem.family.name

    @property
    def prior(self) -> NamedPrior:
        """The prior that was used: "weak", the distributions that were given, or None."""
        return named(self._source.problem.prior)

    @property
    def kept(self) -> np.ndarray:
        """For each row of the frame, whether it was used."""
        if self._source.kept is None and self.n_omitted:
            raise ValueError("This fit was stored without a record of its rows. Fit it again.")
        return self._kept

    @property
    def n_parameters(self) -> int:
        """How many parameters were estimated."""
        source = self._source
        return len(source.parameters.places) - len(self.fixed) + source.scale.mass_parameters

    @property
    def n_omitted(self) -> int:
        """How many rows ``nan_policy="omit"`` and ``boundary="drop"`` left out."""
        return self._source.scale.omitted

    @property
    def stderr(self) -> dict[str, float]:
        return standard_errors(self._source.names, self.cov)

    @property
    def z_values(self) -> dict[str, float]:
        """Each coefficient over its standard error. γ, δ and the masses have no null value of 0."""
        return wald.z_values(model_of(self))

    @property
    def p_values(self) -> dict[str, float]:
        """Two-sided, by the rule that gives ``confint`` its Wald intervals."""
        return wald.p_values(model_of(self), self._references)

    def sandwich(
        self, cluster: Clusters | None = None, sampling_weights: bool = False
    ) -> "Regression":
        """The same fit with sandwich standard errors, z values and intervals.

        The errors are bias-reduced (CR2), and tests have Satterthwaite's degrees of freedom. Under
        ``prior=None`` they are HC0's, with the variance scaled by G / (G − 1) for G clusters.

        Args:
            cluster: a column name, or a label for each row; or two of either, as a list or a frame,
                for two-way clusters. Rows of a cluster may be dependent.
            sampling_weights: whether the weights are inverse chances of selection, not frequencies.

        With random effects the clusters are the groups, or must hold whole groups.
        """
        frame, labels = self._source.frame, self._source.labels
        groups = self._source.formula.groups
        if groups and isinstance(cluster, str) and cluster == groups.column:
            cluster = None  # the same, and it needs no frame
        codes = () if cluster is None else cluster_codes(cluster, frame, labels, self._kept)
        robust = with_sandwich(model_of(self), Sampling(codes, sampling_weights))
        return dataclasses.replace(
            self, cov=robust.cov, _sandwich=robust.sandwich, _centred=robust.as_centred
        )

    def confint(
        self,
        level: float = 0.95,
        *,
        method: IntervalMethod | None = None,
        draws: int = 1000,
        seed: int = 0,
    ) -> dict[str, tuple[float, float]]:
        """A confidence interval (low, high) for each parameter.

        Args:
            level: the intended coverage.
            method: "wald", "profile", or "bootstrap", which resamples rows, or whole groups. The
                default is Wald's for the coefficients, and the profile for the rest and for the
                intercept of a cubic's concentration. Both allow for the size of the sample.
            draws: the number of bootstrap resamples.
            seed: fixes the resamples, for rows in a given order.
        """
        return regression_intervals(model_of(self), level, method, draws, seed)

    def wald_test(self, *names: str | Iterable[str]) -> Wald:
        """The test that these terms or coefficients are all 0, under this fit's own covariance.

        A term of a later part is named as its coefficients are, as in "log_concentration[g]".
        """
        model = model_of(self)
        return wald.wald_test(model, wald.all_zero(model, self._source.formula, names))

    def lr_test(
        self, other: "Regression", method: TestMethod = "chi2", *, draws: int = 199, seed: int = 0
    ) -> LikelihoodRatio | Wald:
        """The likelihood-ratio test between two nested fits, given in either order.

        "chi2" takes p from a χ² or F distribution, which allows for few rows and groups unless the
        larger fit has prior=None. If that fit adds a random effect the test is one-sided, so p may
        be under 0.05 while the two-sided 95% interval still reaches 0. With "bootstrap", p comes
        from ``draws`` data sets simulated from the smaller fit. They follow the order of the rows,
        so that another order is like another seed.

        A likelihood ratio cannot allow for a sandwich. If either fit has one, this warns, and gives
        the Wald test of the same restrictions.
        """
        check_choice("method", method, get_args(TestMethod))
        if not isinstance(other, Regression):
            raise TypeError(
                f"lr_test takes another result of regress, not {type(other).__name__}. To test "
                "terms by name, use wald_test."
            )
        return between_regressions([model_of(self), model_of(other)], method, draws, seed)

    @overload
    def predict(
        self,
        frame: FrameLike | None = None,
        kind: Kind = "mean",
        *,
        q: ArrayLike | None = None,
        offset: ColumnOrName | None = None,
    ) -> np.ndarray: ...
    @overload
    def predict(
        self,
        frame: FrameLike | None,
        kind: Literal["distribution"],
        *,
        offset: ColumnOrName | None = None,
    ) -> ProportionDistribution: ...
    @overload
    def predict(
        self, *, kind: Literal["distribution"], offset: ColumnOrName | None = None
    ) -> ProportionDistribution: ...
    def predict(
        self,
        frame: FrameLike | None = None,
        kind: Kind | Literal["distribution"] = "mean",
        *,
        q: ArrayLike | None = None,
        offset: ColumnOrName | None = None,
    ) -> np.ndarray | ProportionDistribution:
        """Predictions on the response's own scale, for new data or else for the rows fitted.

        Args:
            frame: a data frame or a mapping of columns.
            kind: "mean", "mode", "variance", "quantile", "concentration", "link" (the linear
                predictor), "zero" or "one" (the chance of that end), or "distribution". All but
                the last give NumPy arrays. For counts they describe the probability.
            q: for quantiles, a probability, or several to give one column each.
            offset: for new data, if the fit's offset was not a named column.

        With random effects, a row of a fitted group gets that group's posterior. A row whose group
        is new, missing or has no column gets the distribution of all groups. Either is integrated
        out, and a mode or a link is averaged over it.
        """
        check_kind(kind, q, (*KINDS, "distribution"))
        model = model_of(self).centred
        rows = model.averaged(self._covariates(model, frame, offset))
        if kind != "distribution":
            return prediction(rows, kind, q)
        rows.warn_of_lost_rows()
        return rows.distribution()

    def predict_interval(
        self,
        frame: FrameLike | None = None,
        kind: Kind = "mean",
        level: float = 0.95,
        *,
        q: ArrayLike | None = None,
        offset: ColumnOrName | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """A pointwise confidence band (low, high) for ``predict``, by the delta method.

        For the range of a new response, use ``predict`` with kind="quantile" instead.

        For a fitted group, the band describes that group, and allows for what its rows leave
        unknown. For a new or absent one, it describes the average over all groups.
        """
        check_kind(kind, q, KINDS)
        model = model_of(self).centred
        return band(model, self._covariates(model, frame, offset), kind, q, level)

    @one_thread_at_a_time()
    def marginal_effects(
        self,
        frame: FrameLike | None = None,
        level: float = 0.95,
        *,
        offset: ColumnOrName | None = None,
    ) -> "DataFrame":
        """Each variable's average effect on the mean of all values (or on the regressed mode).

        A number gets the derivative, through every term that uses it. A factor or flag gets each
        level less the first. So does a term with steps, such as ``I(x > 15)``, in rows named after
        it; the slope of x is then that between the steps. The average is over the rows fitted, or
        over those of ``frame``.

        As in ``predict``, a row of a fitted group describes that group. For the effects over all
        groups, pass the frame without the groups' column. The columns' title says which they are.
        """
        _check_offset(frame, offset)
        model, formula = model_of(self), self._source.formula
        if frame is None:
            population = Population.fitted(formula, model.problem)
        else:
            population = Population.of(formula, Frame(frame), offset, model.scale.nan_policy)
        return marginal_effects(model, formula, population, level)

    def group_effects(self, level: float = 0.95) -> "DataFrame":
        """By group: the estimate of what it adds to the first predictor, stderr, low and high.

        The estimate is the posterior mean. The error also allows for that of the parameters, and
        the interval for few groups. With a slope, the index has a second level, for the effect.
        """
        term = self._source.formula.groups
        if term is None:
            raise ValueError("This fit has no random effects. Add a term such as (1 | group).")
        effects = group_effects(model_of(self).centred, len(term.labels), level)
        return _groups_frame(term.column, term.labels, term.part.names, *effects)

    def score(
        self,
        frame: FrameLike,
        *,
        weights: ColumnOrName | None = None,
        offset: ColumnOrName | None = None,
        trials: ColumnOrName | None = None,
    ) -> float:
        """The mean log-likelihood of new rows, which are read as the fitted ones were.

        With random effects, each row is scored alone, under the distribution that ``predict`` has.
        """
        formula, like = self._source.formula, self._source.scale.for_scoring
        with one_thread_at_a_time():
            new, covariates = formula.read(Frame(frame), like, weights, offset, trials)
        model = model_of(self).centred
        return mean_score(
            new, log_terms(model, new.observed, model.centring.covariates(covariates))
        )

    def residuals(self, kind: ResidualKind = "quantile", *, seed: int = 0) -> np.ndarray:
        """One for each row fitted, whatever its weight.

        Args:
            kind: "quantile" is Φ⁻¹(F(y)) (Dunn and Smyth), standard normal if the model holds.
                "response" is y less its mean, and "pearson" that over its standard deviation. There
                a count stands as its rate, and an interval as its median under the fit.
            seed: places at random, within its own probability, a count, an interval or an end.
                The draws follow the order of the rows.

        With random effects, F is given the other rows of the group, so a row's weight does count.
        The mean and the standard deviation are those of ``predict``, which has seen the row, so
        those two kinds spread less than the errors do.
        """
        return diagnostics.residuals(model_of(self).centred, kind, seed)

    @property
    def leverage(self) -> np.ndarray:
        """Each row's share of the expected information on the first part's free coefficients.

        They sum to the number of those. An interval counts as an exact value. With random effects
        the rows of a group are not independent, and a share may be slightly negative.
        """
        return diagnostics.leverage(model_of(self).centred)

    @property
    def cooks_distance(self) -> np.ndarray:
        """How far the first part's k coefficients move without each row: d' cov⁻¹ d / k.

        A row goes with all its weight, so it counts for more than each of as many repeats. The
        covariance is the model's, also under a sandwich. It is NaN for a row that alone determines
        a coefficient, and 0 for one on a mass of ``boundary="inflate"``, which moves none of these.
        A cubic family's refit may move to another maximum, and so may take a whole search.
        """
        return cooks_distance(model_of(self).centred)

    @property
    def pseudo_r2(self) -> float:
        """The squared correlation of the first predictor with the link of the response."""
        return diagnostics.pseudo_r2(model_of(self).centred)

    def to_pandas(self, level: float = 0.95) -> "DataFrame":
        """By name: estimate, stderr, ``confint``'s low and high, and a coefficient's p_value."""
        return estimates_frame(self.params, self.stderr, self.confint(level), self.p_values)

    def summary(self) -> str:
        """The coefficient tables as text."""
        return regression_summary(
            model_of(self), self._source.formula, self.formula, self._references
        )

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, ax: Panels = None) -> "Figure":
        """Residuals against fitted means, their Q-Q plot, and the responses against the fit.

        A response that is known only as an interval is hollow, and has a bar over that interval.
        Each random effect adds a panel of the groups' estimates, in order of size. ``ax`` may give
        the axes for the first panel, or for several.
        """
        return plot_regression(model_of(self).centred, self._source.formula.groups, ax)

    def plot_effect(self, x: str, by: str | None = None, ax: Panels = None) -> "Figure":
        """The predicted mean along one column, with its 95% band, over the data.

        Other columns are held at their medians or commonest levels, and an offset at its mean. With
        random effects it is the mean over all groups, unless ``x`` or ``by`` names the groups.

        Args:
            x: a column that the formula uses.
            by: another, with a curve for each level, or for a number's 10%, 50% and 90% points.
            ax: the axes to draw on.
        """
        with one_thread_at_a_time():
            picture = effect_picture(model_of(self), self._source.formula, x, by)
        return plot_effect(picture, ax)

    @cached_property
    def _references(self) -> dict[str, Reference]:
        return of_parameters(model_of(self))

    @property
    def _kept(self) -> np.ndarray:
        kept = self._source.kept
        return np.ones(len(self._source.problem.weights), bool) if kept is None else kept

    @one_thread_at_a_time()
    def _covariates(
        self, model: FittedRegression, data: FrameLike | None, offset: ColumnOrName | None
    ) -> Covariates:
        _check_offset(data, offset)
        if data is None:
            return model.problem.covariates
        formula, frame = self._source.formula, Frame(data)
        shift = formula.shift(frame, offset)
        return model.centring.covariates(formula.covariates(frame, shift, model.scale.nan_policy))


def _check_offset(frame: FrameLike | None, offset: ColumnOrName | None) -> None:
    if frame is None and offset is not None:
        raise ValueError("offset is for new data. Pass the frame as well.")


def source_of(regression: Regression) -> RegressionSource:
    return regression._source  # noqa: SLF001


def model_of(regression: Regression) -> FittedRegression:
    source = source_of(regression)
    return FittedRegression(
        parameters=source.parameters,
        params=regression.params,
        stderr=regression.stderr,
        cov=regression.cov,
        log_likelihood=regression.log_likelihood,
        n=regression.n,
        status=regression.status,
        fixed=regression.fixed,
        scale=source.scale,
        problem_if_kept=source.problem,
        newton_took_over=regression.newton_took_over,
        is_corrected=source.is_corrected,
        sandwich=regression._sandwich,  # noqa: SLF001
        as_centred=regression._centred,  # noqa: SLF001
    )


def regression_of(
    formula: str,
    source: RegressionSource,
    centring: Centring,
    estimate: Estimate,
    fixed: tuple[str, ...],
) -> Regression:
    """From the estimate of the centred problem."""
    searched = float(source.problem.weights.sum()) - sum(source.scale.masses or ())
    centred, reported = (
        Reported.of(each, source.parameters, source.scale, searched)
        for each in (estimate, centring.estimate(source.problem, estimate))
    )
    kept = Centred(centring.bases, centred.params, centred.cov, centred.cov)
    took_over = bool(estimate.newton_took_over)
    return Regression(
        formula, *reported, took_over, fixed, source, _centred=kept if centring.bases else None
    )


@one_thread_at_a_time()
def _groups_frame(
    column: str, labels: "Index", effects: list[str], *columns: np.ndarray
) -> "DataFrame":
    """From arrays by group and effect. Two effects make a second level of the index."""
    index = labels.rename(column)
    if len(effects) > 1:
        pandas = require("pandas", "formula")
        index = pandas.MultiIndex.from_product(
            [labels, effects], names=[column, "effect" + "s" * (column == "effect")]
        )
    return as_frame(index, *map(np.ravel, columns))
