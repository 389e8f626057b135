"""A fitted regression as a map from covariates to distributions."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from jaxbeta.inference.laws import FittedLaws
from jaxbeta.inputs.scale import MASSES
from jaxbeta.law import Family
from jaxbeta.likelihoods import ends
from jaxbeta.likelihoods.links import LINKS
from jaxbeta.likelihoods.placement import Placement
from jaxbeta.likelihoods.predictors import Linking
from jaxbeta.numerics.host import host_scope

if TYPE_CHECKING:
    pass

KINDS = ("mean", "mode", "variance", "quantile", "concentration", "link", *MASSES, "distribution")


class PredictedRows(NamedTuple):
    """Everything that some rows' predictions depend on."""

    family: Family
    location: Linking
    bounds: tuple[float, float]
    linear: list[np.ndarray]  # each predictor's values
    shared: dict[str, float]  # γ, δ and any constant masses

    def shifted(self, index: int, change: float) -> "PredictedRows":
        """With this added to one predictor."""
        return self._replace(linear=[v + change * (i == index) for i, v in enumerate(self.linear)])

    @property
    def masses(self) -> tuple[Any, Any] | None:
        if self.location.ends is None:
            return (self.shared["zero"], self.shared["one"]) if "zero" in self.shared else None
        with np.errstate(invalid="ignore"):
            zero, one, _ = np.exp(
                ends.log_shares(self.location.ends, self.linear[0], *self.linear[2:])
            )
        return zero, one

    @property
    @host_scope()
    def laws(self) -> FittedLaws:
        logit = LINKS[self.location.link].logit(self.linear[0])[0]
        at = Placement(logit, self.linear[1], self.shared["gamma"], self.shared["delta"])
        return FittedLaws.placed(self.family, self.location.target, at).on_scale(
            self.bounds, self.masses
        )

    @property
    def lost(self) -> int:
        """How many rows have predictors but no law."""
        return int(np.sum(np.isnan(self.laws.parameters[0]) & ~np.isnan(sum(self.linear))))

    @property
    def target(self) -> np.ndarray:
        """The mode between any point masses, or the mean with them. It needs no law."""
        unit = special.expit(LINKS[self.location.link].logit(self.linear[0])[0])
        if self.location.target == "mean" and self.masses:
            unit = self.masses[1] + (1 - sum(self.masses)) * unit
        return self.bounds[0] + np.ptp(self.bounds) * unit

    def predict(self, kind: str, q: Any = None) -> np.ndarray:
        """Several quantiles are on a first axis."""
        if kind in ("link", "concentration"):
            return self.linear[0] if kind == "link" else np.exp(self.linear[1])
        if kind in MASSES:
            return 0 * self.linear[0] + (self.masses or (0, 0))[MASSES.index(kind)]
        if kind == "quantile":
            return self.laws.evaluate("icdf", np.asarray(q, float)[..., None])
        # The mode that is regressed is that of the values between any point masses.
        return (self.laws.on_scale(self.bounds, None) if kind == "mode" else self.laws).evaluate(
            kind
        )
