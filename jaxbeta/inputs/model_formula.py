"""A regression's whole formula, which turns a frame into a response and linear predictors."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbeta.inputs.designs import FormulaPart
from jaxbeta.inputs.frames import Frame
from jaxbeta.inputs.reading import Observations
from jaxbeta.inputs.response import Response, gaps_in
from jaxbeta.inputs.scale import MASSES, DataScale
from jaxbeta.likelihoods import ends
from jaxbeta.likelihoods.predictors import Linear
from jaxbeta.messages import require

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True)
class ModelFormula:
    """How the columns of a frame become the response and the linear predictors."""

    response: Response
    parts: tuple[
        FormulaPart | None, ...
    ]  # location, concentration, and any for the ends that occur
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
        self, frame: Frame, like: DataScale, weights: Any, offset: Any, trials: Any
    ) -> tuple[Observations, tuple[Linear, ...]]:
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
