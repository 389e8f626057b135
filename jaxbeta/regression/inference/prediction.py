"""A fitted regression as a map from covariates to distributions."""

from typing import Literal, NamedTuple, Protocol, Self, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxbeta.distributions.base import ProportionDistribution
from jaxbeta.fitting.inference.laws import FittedLaws, Masses
from jaxbeta.fitting.inputs.observations import MASSES
from jaxbeta.fitting.inputs.options import check_choice
from jaxbeta.law import Family
from jaxbeta.messages import counted, warn
from jaxbeta.regression.model.ends import Predictor, log_shares
from jaxbeta.regression.model.links import LINKS
from jaxbeta.regression.model.predictors import Linking
from jaxbeta.regression.model.shapes import LocationConcentration
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.host import host_scope

Kind: TypeAlias = Literal[
    "mean", "mode", "variance", "quantile", "concentration", "link", "zero", "one"
]
KINDS: tuple[Kind, ...] = get_args(Kind)
# These need no law, and have no units.
PLAIN_KINDS = ("link", "concentration", *MASSES)


def check_kind(kind: str, q: ArrayLike | None, kinds: tuple[str, ...]) -> None:
    check_choice("kind", kind, kinds)
    is_paired = (kind == "quantile") == (q is not None)
    if not is_paired or (q is not None and not np.all(abs(np.subtract(q, 0.5)) <= 0.5)):
        raise ValueError(
            'Pass kind="quantile" together with probabilities in [0, 1], such as q=[0.05, 0.95].'
        )


class Predicted(Protocol):
    """Rows that can be predicted. ``PredictedRows`` says what each member does."""

    def shifted(self, predictor: Predictor, change: float) -> Self: ...
    def sharing(self, name: str, value: float) -> Self: ...
    @property
    def on_unit_scale(self) -> Self: ...
    @property
    def target(self) -> np.ndarray: ...
    def predict(self, kind: Kind, q: ArrayLike | None = None) -> np.ndarray: ...
    def distribution(self) -> ProportionDistribution: ...
    def warn_of_lost_rows(self) -> None: ...


class PredictedRows(NamedTuple):
    """Everything that some rows' predictions depend on."""

    family: Family
    linking: Linking
    bounds: tuple[float, float]
    linear: dict[Predictor, Floats]  # each predictor's values
    shared: dict[str, float]  # γ, δ and any constant masses
    farthest: Floats | float = np.inf  # the largest logit, of either sign, at which a law is placed

    def shifted(self, predictor: Predictor, change: Floats | float) -> "PredictedRows":
        """With this added to one predictor."""
        return self._replace(linear=self.linear | {predictor: self.linear[predictor] + change})

    def sharing(self, name: str, value: float) -> "PredictedRows":
        return self._replace(shared=self.shared | {name: value})

    @property
    def on_unit_scale(self) -> "PredictedRows":
        return self._replace(bounds=(0, 1))

    @property
    def logit(self) -> Floats:
        """That of the target."""
        return LINKS[self.linking.link].logit(self.linear["location"]).value

    @property
    def masses(self) -> Masses | None:
        if self.linking.ends is None:
            return (self.shared["zero"], self.shared["one"]) if "zero" in self.shared else None
        with np.errstate(invalid="ignore"):
            zero, one, _ = np.exp(log_shares(self.linking.ends, self.linear))
        return zero, one

    @property
    @host_scope()
    def laws(self) -> FittedLaws:
        gamma, delta = self.shared["gamma"], self.shared["delta"]
        logit = np.clip(self.logit, -self.farthest, self.farthest)
        at = LocationConcentration(logit, self.linear["concentration"], gamma, delta)
        parameters = at.parameters(self.family, self.linking.target)
        unit = FittedLaws(self.family, parameters[: len(self.family.parameters)])
        return unit.on_scale(self.bounds, self.masses)

    def distribution(self) -> ProportionDistribution:
        return self.laws.distribution()

    def warn_of_lost_rows(self) -> None:
        """Those that have predictors, but no law."""
        alpha, _ = self.laws.shapes
        self.warn_of(np.isnan(alpha))

    def warn_of(self, has_no_law: np.ndarray) -> None:
        if lost := int(np.sum(has_no_law & ~np.isnan(sum(self.linear.values())))):
            warn(
                f"In {counted(lost, 'row')}, no {self.family.label} distribution has the "
                f"predicted {self.linking.target} and concentration. Those are NaN."
            )

    @property
    def target(self) -> np.ndarray:
        """The mode between any point masses, or the mean with them. It needs no law."""
        unit = special.expit(self.logit)
        if self.linking.target == "mean" and (masses := self.masses):
            zero, one = masses
            unit = one + (1 - (zero + one)) * unit
        return self.bounds[0] + np.ptp(self.bounds) * unit

    def predict(self, kind: Kind, q: ArrayLike | None = None) -> np.ndarray:
        """Several quantiles are on a first axis."""
        location = np.asarray(self.linear["location"])
        match kind:
            case "link":
                return location
            case "concentration":
                return np.exp(self.linear["concentration"])
            case "zero" | "one":
                zero, one = self.masses or (0, 0)
                return 0 * location + np.asarray(zero if kind == "zero" else one)
            case "quantile":
                return self.laws.evaluate("icdf", np.asarray(q, float)[..., None])
            case "mode":  # as it is regressed: that of the values between any point masses
                return self.laws.on_scale(self.bounds, None).evaluate(kind)
            case "mean" | "variance":
                return self.laws.evaluate(kind)


def prediction(rows: Predicted, kind: Kind, q: ArrayLike | None = None) -> np.ndarray:
    """As users get it: with the rows on the first axis, and a warning of any that have no law."""
    if kind not in PLAIN_KINDS:
        rows.warn_of_lost_rows()
    return np.moveaxis(rows.predict(kind, q), -1, 0)
