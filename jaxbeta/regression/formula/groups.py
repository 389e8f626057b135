"""A formula's random effects: each row's group and design, and whether they can be fitted."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from jaxbeta.fitting.search.layout import Block
from jaxbeta.messages import require
from jaxbeta.regression.formula.designs import FormulaPart, check_independent
from jaxbeta.regression.formula.frames import Frame, as_fitted, check_labels, is_time, numbered
from jaxbeta.regression.formula.group_syntax import BY_NUMPYRO, WrittenGroups
from jaxbeta.regression.formula.syntax import Terms
from jaxbeta.regression.groups.grouping import NEW, Grouping
from jaxbeta.regression.model.predictors import SD_COR
from jaxbeta.regression.problem import RegressionProblem

if TYPE_CHECKING:
    from pandas import Index, Series

_MOST_EFFECTS = 2


@dataclasses.dataclass(frozen=True)
class GroupTerm:
    column: str
    labels: Index  # in the order of the codes
    part: FormulaPart  # the effects' design

    @classmethod
    def learn(
        cls, written: WrittenGroups, terms: Terms, frame: Frame, rows: np.ndarray
    ) -> tuple[GroupTerm, Grouping]:
        part, design = FormulaPart.learn(written.terms, terms, frame, rows)
        if not 0 < len(part.names) <= _MOST_EFFECTS:
            raise ValueError(
                f"({written.terms} | {written.column}) gives each group {len(part.names)} effects, "
                f"and regress takes an intercept and at most one slope. For more, {BY_NUMPYRO}."
            )
        check_labels(frame[written.column][rows], written.column)
        codes, labels = numbered(frame[written.column][rows])
        return cls(written.column, labels, part), Grouping(codes, design)

    @property
    def names(self) -> dict[Block, list[str]]:
        effects = self.part.names
        pairs = [", ".join(effects)] * (len(effects) - 1)
        return {
            "sd": [f"sd[{effect} | {self.column}]" for effect in effects],
            "cor": [f"cor[{pair} | {self.column}]" for pair in pairs],
        }

    def codes(self, frame: Frame) -> np.ndarray:
        """For new data. A label that was not fitted, or is missing, stands for a new group."""
        codes = np.full(frame.length, NEW)
        if self.column not in frame or frame[self.column].isna().all():
            return codes
        check_labels(frame[self.column], self.column)
        is_given = frame[self.column].notna().to_numpy()
        fitted, labels = self._comparable(frame[self.column][is_given])
        known = {label: code for code, label in enumerate(fitted)}
        codes[is_given] = [known.get(label, NEW) for label in labels]
        return codes

    def _comparable(self, new: Series) -> tuple[list[Hashable], list[Hashable]]:
        """The fitted labels and these. Another kind, such as "7" for 7, would pass for new."""
        fitted = Frame({self.column: self.labels.to_numpy()})[self.column]
        if not (is_time(fitted) or is_time(new)):
            return fitted.tolist(), as_fitted(new, fitted, self.column).tolist()
        old_times, new_times = ([*map(_as_time, each)] for each in (fitted, new))
        kinds = {
            (type(t), getattr(t, "tzinfo", None) is None) for t in (old_times[0], new_times[0])
        }
        if len(kinds) > 1:
            raise ValueError(
                f"{self.column} holds labels such as {new.iloc[0]!r}, but was fitted with labels "
                f"such as {fitted[0]!r}. Convert it to that kind."
            )
        return old_times, new_times

    def check_fittable(self, problem: RegressionProblem) -> None:
        """For the rows that bear on the first part."""
        assert problem.grouping is not None
        codes, design = problem.grouping
        if len(np.unique(codes)) < 2:
            raise ValueError(
                f"{self.column} has a single group among the rows fitted, so it cannot show how "
                "groups vary. Leave the random effects out."
            )
        check_independent(design, self.part.names, np.asarray(problem.weights), "random")
        is_free = ~problem.box.fixed
        distinct, kinds = np.unique(design, axis=0, return_inverse=True)
        responses = np.column_stack(problem.observed.columns)
        # Without binomial noise, only repeats tell the concentration from the groups' sd.
        is_open = is_free[problem.layout["concentration"]].any() and not problem.observed.has_noise
        if is_open and is_free[problem.layout["sd"]].any() and _is_decided(responses, codes):
            raise ValueError(
                f"Every group of {self.column} has one row, or rows with one response, so the "
                "variation between groups cannot be told from that within them. Leave the random "
                "effects out, or group by a column that rows share."
            )
        if not len(distinct) == design.shape[1] == _MOST_EFFECTS:
            return
        if is_free[problem.layout["cor"]].all() and _is_decided(design, codes):
            raise ValueError(
                f"{self.part.names[1]} does not vary within any group of {self.column}, so a group "
                f"has no slope in it. Keep it as a fixed term, beside (1 | {self.column})."
            )
        is_open = is_open and is_free[problem.layout.index(*SD_COR)].all()
        if is_open and _is_decided(responses, 2 * codes + kinds.ravel()):
            raise ValueError(
                f"Every group of {self.column} has at most one row at each of two values of "
                f"{self.part.names[1]}, which its intercept and slope would fit exactly. Keep the "
                f"slope as a fixed term, beside (1 | {self.column})."
            )


def _is_decided(values: np.ndarray, codes: np.ndarray) -> bool:
    """Whether all rows with one code have the same values."""
    _, firsts, owners = np.unique(codes, return_index=True, return_inverse=True)
    return bool(np.all(values == values[firsts][owners]))


def _as_time(label: Hashable) -> Hashable:
    """A date equals no timestamp, even that of its own midnight."""
    pandas = require("pandas", "formula")
    if isinstance(label, datetime.timedelta):
        return pandas.Timedelta(label)
    return pandas.Timestamp(label) if isinstance(label, datetime.date) else label
