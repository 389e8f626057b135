"""A fitted regression as a map from covariates to distributions."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from jaxbeta.inference.laws import Laws
from jaxbeta.inputs.designs import Part
from jaxbeta.inputs.frames import Frame
from jaxbeta.inputs.reading import Reading
from jaxbeta.inputs.response import Response, gaps_in
from jaxbeta.inputs.scale import MASSES, Scale
from jaxbeta.law import Family
from jaxbeta.likelihoods import ends
from jaxbeta.likelihoods.links import LINKS
from jaxbeta.likelihoods.placement import Placement
from jaxbeta.likelihoods.rowwise import Linear, Location
from jaxbeta.messages import require
from jaxbeta.numerics.host import host_scope

if TYPE_CHECKING:
    from pandas import DataFrame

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
        return list(dict.fromkeys(name for part in self.parts if part for name in part.columns))

    @property
    def has_rows(self) -> bool:
        """A result of version 1 has no record of its covariates."""
        return all(part.record is None for part in self.parts if part)

    @property
    def fitted(self) -> "DataFrame":
        """The covariates, in the rows fitted."""
        parts = [part for part in self.parts if part]
        columns = {name: part.fitted[name] for part in parts for name in part.columns}
        return require("pandas", "formula").DataFrame(columns, parts[0].fitted.index)

    def coefficients(self, reserved: tuple[str, ...]) -> list[str]:
        """Their names. A covariate may not hide one of the model's own parameters."""
        first, *others = (part.names if part else [] for part in self.parts)
        later: list[str] = []
        for title, part in zip(("log_concentration", *MASSES), others, strict=False):
            is_cutpoint = self.ends == "ordered" and title in MASSES
            later += [f"cutpoint[{title}]" if is_cutpoint else f"{title}[{name}]" for name in part]
        return [f"`{name}`" if name in (*reserved, *later) else name for name in first] + later

    def shift(self, frame: Frame, offset: Any) -> np.ndarray:
        if offset is None and self.offset is True:
            raise ValueError(
                "The model was fitted with an offset array. Pass offset= for the new data too."
            )
        return frame.numbers((self.offset or 0.0) if offset is None else offset, "offset")

    def predictors(self, frame: Frame, shift: np.ndarray, nan_policy: str) -> tuple[Linear, ...]:
        """For new data. A row with a gap is NaN."""
        whole = ~np.any([part.gaps(frame) for part in self.parts if part], axis=0)
        designs = [np.empty((frame.length, len(part.names) if part else 0)) for part in self.parts]
        for part, design in zip(self.parts, designs, strict=True):
            if part:
                design[whole] = part.matrix(frame, whole, nan_policy)
        incomplete = ~whole | np.any([np.isnan(design).any(axis=1) for design in designs], axis=0)
        for design in designs:
            design[incomplete] = np.nan
        return self.with_offsets(designs, shift)

    def read(
        self, frame: Frame, like: Scale, weights: Any, offset: Any, trials: Any
    ) -> tuple[Reading, tuple[Linear, ...]]:
        """New rows with their responses, under the options in ``like``."""
        shift = self.shift(frame, offset)
        predictors = self.predictors(frame, shift, like.nan_policy)
        gaps = {"the offset": shift} | gaps_in(frame, self.columns)
        gaps["A term"] = 0 * predictors[0].design[:, 0]
        reading = self.response.read(frame, like, weights, trials, gaps)
        kept = reading.kept
        return reading, tuple(Linear(design[kept], at[kept]) for design, at in predictors)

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

    def shifted(self, index: int, change: float) -> "Outlook":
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
