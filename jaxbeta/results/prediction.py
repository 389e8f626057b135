"""A fitted regression as a map from covariates to distributions."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxbeta.execution.eager import in_float64
from jaxbeta.inputs.designs import Part
from jaxbeta.inputs.frames import Frame
from jaxbeta.law import Family
from jaxbeta.likelihoods import ends
from jaxbeta.likelihoods.links import LINKS
from jaxbeta.likelihoods.placement import Placement
from jaxbeta.likelihoods.rowwise import Linear, Location
from jaxbeta.results.laws import Laws
from jaxbeta.results.response import Response
from jaxbeta.results.scale import MASSES

KINDS = ("mean", "mode", "variance", "quantile", "concentration", "link", *MASSES, "distribution")


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How the columns of a frame become the response and the linear predictors."""

    response: Response
    parts: tuple[Part | None, ...]  # location, concentration, and any for the ends that occur
    offset: str | bool  # its column, or whether there was one
    ends: str | None = None

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts if part for name in part.fitted))

    def coefficients(self, reserved: tuple[str, ...]) -> list[str]:
        """Their names. A covariate may not hide one of the model's own parameters."""
        first, *others = (part.names if part else [] for part in self.parts)
        names = [f"`{name}`" if name in reserved else name for name in first]
        for title, part in zip(("log_concentration", *MASSES), others, strict=False):
            is_cutpoint = self.ends == "ordered" and title in MASSES
            names += [f"cutpoint[{title}]" if is_cutpoint else f"{title}[{name}]" for name in part]
        return names

    def shift(self, frame: Frame, offset: Any) -> np.ndarray:
        if offset is None and self.offset is True:
            raise ValueError(
                "The model was fitted with an offset array. Pass offset= for the new data too."
            )
        return frame.numbers((self.offset or 0.0) if offset is None else offset, "offset")

    def predictors(self, frame: Frame, shift: np.ndarray) -> tuple[Linear, ...]:
        """For new data. A row with a gap is NaN."""
        whole = ~np.any([part.gaps(frame) for part in self.parts if part], axis=0)

        def design(part: Part | None) -> np.ndarray:
            matrix = np.full((frame.length, len(part.names) if part else 0), np.nan)
            if part:
                matrix[whole] = part.matrix(frame, whole)
            return matrix

        return self.with_offsets(list(map(design, self.parts)), shift)

    def with_offsets(self, designs: list[np.ndarray], shift: np.ndarray) -> tuple[Linear, ...]:
        absent = [0, 0, -ends.NEVER, ends.NEVER if self.ends == "ordered" else -ends.NEVER]
        others = (
            0 * shift + (0 if part else value)
            for part, value in zip(self.parts[1:], absent[1:], strict=False)
        )
        return tuple(map(Linear, designs, [shift, *others]))


class Outlook(NamedTuple):
    """Everything that some rows' predictions depend on."""

    family: Family
    location: Location
    bounds: tuple[float, float]
    linear: list[np.ndarray]  # each predictor's values
    shared: dict[str, float]  # γ, δ and any constant masses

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
    @in_float64()
    def laws(self) -> Laws:
        logit = LINKS[self.location.link].logit(self.linear[0])[0]
        at = Placement(logit, self.linear[1], self.shared["gamma"], self.shared["delta"])
        return Laws.placed(self.family, self.location.target, at).on_scale(self.bounds, self.masses)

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
