"""A formula's random effects: each row's group and design, and whether they can be fitted."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxbeta.inputs.collinearity import check_independent
from jaxbeta.inputs.designs import FormulaPart
from jaxbeta.inputs.formulas import Terms
from jaxbeta.inputs.frames import Frame, as_fitted, is_time, numbered
from jaxbeta.inputs.group_syntax import BY_NUMPYRO, WrittenGroups
from jaxbeta.likelihoods.groups.grouping import NEW, Grouping
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.search.layout import Group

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
        codes, labels = numbered(frame[written.column][rows])
        return cls(written.column, labels, part), Grouping(codes, design)

    @property
    def names(self) -> dict[Group, list[str]]:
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
        is_given = frame[self.column].notna().to_numpy()
        labels = self._as_fitted(frame[self.column][is_given])
        known = {label: code for code, label in enumerate(self.labels.tolist())}
        codes[is_given] = [known.get(label, NEW) for label in labels.tolist()]
        return codes

    def _as_fitted(self, values: Series) -> Series:
        """Labels of another kind, such as "7" for 7, would all pass for new groups."""
        fitted = Frame({self.column: self.labels.to_numpy()})[self.column]
        if is_time(fitted) != is_time(values):
            raise ValueError(
                f"{self.column} holds labels such as {values.iloc[0]!r}, but was fitted with "
                f"labels such as {fitted[0]!r}. Convert it to that kind."
            )
        return values if is_time(fitted) else as_fitted(values, fitted, self.column)

    def check_fittable(self, problem: Problem) -> None:
        """For the rows that bear on the first part."""
        assert problem.grouping is not None
        codes, design = problem.grouping
        _, firsts, owners = np.unique(codes, return_index=True, return_inverse=True)
        if len(firsts) < 2:
            raise ValueError(
                f"{self.column} has a single group among the rows fitted, so it cannot show how "
                "groups vary. Leave the random effects out."
            )
        check_independent(design, self.part.names, np.asarray(problem.weights), "random")
        is_alike = all(np.all(each == each[firsts][owners]) for each in problem.observed.columns)
        is_free = not problem.box.fixed[problem.layout["sd"]].all()
        if is_alike and is_free and not problem.observed.has_noise:
            raise ValueError(
                f"Every group of {self.column} has one row, or rows with one response, so the "
                "variation between groups cannot be told from that within them. Leave the random "
                "effects out, or group by a column that rows share."
            )
        is_level = np.all(design == design[firsts][owners])
        if is_level and design.shape[1] > 1 and len(np.unique(design, axis=0)) < 3:
            raise ValueError(
                f"{self.part.names[1]} does not vary within any group of {self.column}, so a group "
                f"has no slope in it. Keep it as a fixed term, beside (1 | {self.column})."
            )
