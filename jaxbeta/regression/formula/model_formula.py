"""A regression's whole formula, which turns a frame into a response and linear predictors."""

import dataclasses
from collections.abc import Collection, Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jaxbeta.fitting.inputs.observations import MASSES, DataScale, Observations
from jaxbeta.fitting.inputs.types import ColumnOrName, NanPolicy
from jaxbeta.fitting.search.layout import Block
from jaxbeta.messages import require
from jaxbeta.regression.formula.designs import FormulaPart
from jaxbeta.regression.formula.frames import Frame
from jaxbeta.regression.formula.groups import GroupTerm
from jaxbeta.regression.formula.response import Response, gaps_in
from jaxbeta.regression.groups.grouping import Grouping
from jaxbeta.regression.model.ends import Ends, Predictor, offset_of_absent
from jaxbeta.regression.model.predictors import Linear, Part, Predictors
from jaxbeta.regression.problem import Covariates

if TYPE_CHECKING:
    from pandas import DataFrame


# What a coefficient's name is wrapped in, as in "log_concentration[x]".
_TITLES: dict[Predictor, str] = {"concentration": "log_concentration", "zero": "zero", "one": "one"}


def titled(predictor: Predictor, name: str) -> str:
    """A term's or a column's name, as users see it outside its own part."""
    return f"{_TITLES[predictor]}[{name}]" if predictor in _TITLES else name


def untitled(predictor: Predictor, name: str) -> str | None:
    """The reverse of ``titled``; None for a name that belongs to another part."""
    inner = name.partition("[")[2].removesuffix("]") if predictor in _TITLES else name
    return inner if titled(predictor, inner) == name else None


@dataclasses.dataclass(frozen=True)
class ModelFormula:
    """How the columns of a frame become the response and the linear predictors."""

    response: Response
    parts: dict[Predictor, FormulaPart]  # an end that never occurs has none
    offset: str | bool  # its column, or whether there was one
    ends: Ends | None = None
    groups: GroupTerm | None = None

    @property
    def all_parts(self) -> dict[Part, FormulaPart]:
        """With that of any random effects."""
        parts: dict[Part, FormulaPart] = dict(self.parts.items())
        return parts | ({"effects": self.groups.part} if self.groups else {})

    @property
    def columns(self) -> list[str]:
        """Those that its terms use."""
        parts = self.all_parts.values()
        return list(dict.fromkeys(name for part in parts for name in part.columns))

    @property
    def has_rows(self) -> bool:
        """A result of version 1 has formulaic's record in place of its covariates."""
        return all(part.record is None for part in self.parts.values())

    @property
    def fitted(self) -> "DataFrame":
        """The covariates, in the rows fitted."""
        parts = self.all_parts.values()
        columns = {name: part.fitted[name] for part in parts for name in part.columns}
        index = self.parts["location"].fitted.index
        return require("pandas", "formula").DataFrame(columns, index)

    def coefficients(self, reserved: Collection[str]) -> dict[Block, list[str]]:
        """Their names, with any of sd and cor. A covariate may not hide another parameter."""
        later: dict[Block, list[str]] = {}
        predictors: tuple[Predictor, ...] = ("concentration", *(MASSES if self.ends else ()))
        for predictor in predictors:
            names = self.parts[predictor].names if predictor in self.parts else []
            if self.ends == "ordered" and predictor in MASSES:
                later[predictor] = [f"cutpoint[{predictor}]" for _ in names]
            else:
                later[predictor] = [titled(predictor, name) for name in names]
        later |= self.groups.names if self.groups else {}
        taken = set(reserved).union(*later.values())
        first = [f"`{name}`" if name in taken else name for name in self.parts["location"].names]
        return {"location": first, **later}

    def shift(self, frame: Frame, offset: ColumnOrName | None) -> np.ndarray:
        if offset is None and self.offset is True:
            raise ValueError(
                "The model was fitted with an offset array. Pass offset= for the new data too."
            )
        return frame.numbers((self.offset or 0.0) if offset is None else offset, "offset")

    def is_complete(self, frame: Frame) -> np.ndarray:
        """Which rows have every covariate."""
        return ~np.any([part.gaps(frame) for part in self.all_parts.values()], axis=0)

    def covariates(
        self, frame: Frame, shift: np.ndarray, nan_policy: NanPolicy, rows: np.ndarray | bool = True
    ) -> Covariates:
        """For new data. A row with a gap is NaN, as is one that is not among these rows."""
        is_complete, designs = self.is_complete(frame) & rows, {}
        for name, part in self.all_parts.items():
            designs[name] = np.empty((frame.length, len(part.names)))
            designs[name][is_complete] = part.matrix(frame, is_complete, nan_policy)
        is_undefined = np.any([np.isnan(design).any(axis=1) for design in designs.values()], axis=0)
        for design in designs.values():
            design[~is_complete | is_undefined] = np.nan
        grouping = Grouping(self.groups.codes(frame), designs["effects"]) if self.groups else None
        return Covariates(self.with_offsets(designs, shift), grouping)

    def read(
        self,
        frame: Frame,
        like: DataScale,
        weights: ColumnOrName | None,
        offset: ColumnOrName | None,
        trials: ColumnOrName | None,
    ) -> tuple[Observations, Covariates]:
        """New rows with their responses, under the options in ``like``."""
        shift = self.shift(frame, offset)
        gaps = {"the offset": shift} | gaps_in(frame, self.columns)
        self.response.check_learnt(frame)
        read = partial(self.response.read, frame, like, weights, trials)
        observations = read(gaps)
        covariates = self.covariates(frame, shift, like.nan_policy, observations.kept)
        is_lacking = np.isnan(covariates.predictors["location"].design[:, 0]) & observations.kept
        if is_lacking.any():
            observations = read(gaps | {"A term": np.where(is_lacking, np.nan, 0)})
        return observations, covariates.take(observations.kept)

    def with_offsets(self, designs: Mapping[Part, np.ndarray], shift: np.ndarray) -> Predictors:
        """From a design for each part. The shift is the location's offset."""
        # A row with no offset has no predictors either, and adding 0 clears the sign of −0.
        zeros = 0 * shift + 0
        predictors = {
            name: Linear(designs[name], shift if name == "location" else zeros)
            for name in self.parts
        }
        for end in MASSES if self.ends else ():
            if end not in predictors:
                never = zeros + offset_of_absent(self.ends, end)
                predictors[end] = Linear(np.zeros((len(shift), 0)), never)
        return predictors
