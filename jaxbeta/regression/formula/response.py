"""The left side of a formula, with the options that say how to read it."""

import dataclasses

import numpy as np

from jaxbeta.fitting.inputs.columns import column
from jaxbeta.fitting.inputs.observations import DataScale, Observations
from jaxbeta.fitting.inputs.samples import checked_rows, checked_sample
from jaxbeta.fitting.inputs.types import ColumnOrName
from jaxbeta.regression.formula.constants import learns, to_keep, with_constants
from jaxbeta.regression.formula.expressions import Expression, Memory, Names, context_of
from jaxbeta.regression.formula.frames import Frame
from jaxbeta.regression.formula.other_rows import (
    check_no_other_rows,
    is_by_row,
    is_sound_alone,
    not_learnt,
)
from jaxbeta.regression.formula.quoting import unaliased
from jaxbeta.regression.formula.syntax import response_columns


@dataclasses.dataclass(frozen=True)
class Response:
    text: str
    context: dict[str, object]
    trials: str | bool = False  # their column, or whether there were any
    memory: Memory = dataclasses.field(default_factory=dict)
    # Whether the rows fitted showed it not to depend on other rows. Earlier releases did not ask.
    is_by_row: bool | None = None

    @classmethod
    def of(cls, text: str, frame: Frame, namespace: Names, trials: str | bool) -> "Response":
        """As it was written, before it has learnt anything."""
        return cls(text, context_of(response_columns(text, frame, namespace)), trials)

    def columns(self, frame: Frame) -> list[str]:
        """Those that it uses, with the trials."""
        used = self._used(frame)
        return [*used, self.trials] if isinstance(self.trials, str) else used

    def learn(
        self,
        frame: Frame,
        like: DataScale,
        weights: ColumnOrName | None,
        trials: ColumnOrName | None,
        gaps: dict[str, np.ndarray],
    ) -> tuple["Response", Observations]:
        """With its constants, from the rows that will be fitted; and those rows."""
        written = response_columns(self.text, frame, self.context)
        is_plain = all(each.plain_column is not None for each in written)
        if is_plain or not (rows := self._usable(frame, weights, trials, gaps)).any():
            learnt = dataclasses.replace(self, is_by_row=True)
            return learnt, learnt.read(frame, like, weights, trials, gaps)
        table = frame.table(self._used(frame), rows)
        known = with_constants(written, table, len(table), self.context)
        context = to_keep(response_columns(self.text, frame, known), table)
        learnt = Response(self.text, context, self.trials)
        expressions = learnt._expressions(frame)
        for each in expressions:
            check_no_other_rows(each, table, len(table), frame.length)
            column(each(table), each.label)  # for its transforms to learn, and to refuse text
        is_sound = all(is_by_row(each, table, len(table)) for each in expressions)
        learnt = dataclasses.replace(learnt, is_by_row=is_sound)
        usable = None if is_sound else rows
        return learnt, learnt.read(frame, like, weights, trials, gaps, usable)

    def _usable(
        self,
        frame: Frame,
        weights: ColumnOrName | None,
        trials: ColumnOrName | None,
        gaps: dict[str, np.ndarray],
    ) -> np.ndarray:
        """The rows that have weight and lack nothing, as far as can be told before learning."""
        rows = ~np.isnan(sum(gaps.values()))
        if weights is not None:
            rows &= frame.numbers(weights, "weights") > 0
        if self.trials:
            rows &= self._trials_in(frame, trials) > 0
        for each in response_columns(self.text, frame, self.context):
            is_lacking = frame.table(each.columns).isna().any(axis=1).to_numpy()
            if is_lacking.any():  # its code may fill the gaps
                rows &= ~(is_lacking & np.isnan(column(each(frame), each.label)))
        return rows

    def _expressions(self, frame: Frame) -> list[Expression]:
        written = response_columns(self.text, frame, self.context)
        return [each.remembering(self.memory) for each in written]

    def _used(self, frame: Frame) -> list[str]:
        written = response_columns(self.text, frame, self.context)
        return list(dict.fromkeys(name for each in written for name in each.columns))

    def check_learnt(self, frame: Frame) -> None:
        """Refuse to read new rows otherwise than the fitted ones were."""
        for each in self._expressions(frame) if frame.length else ():
            new = frame.table(each.columns)
            is_unlearnt = self.is_by_row is None and learns(each, new, len(new))
            if self.is_by_row is False or is_unlearnt or not is_sound_alone(each, new):
                raise not_learnt(each.label)

    def read(
        self,
        frame: Frame,
        like: DataScale,
        weights: ColumnOrName | None,
        trials: ColumnOrName | None,
        gaps: dict[str, np.ndarray],
        usable: np.ndarray | None = None,
    ) -> Observations:
        """``like`` gives the options, and ``gaps`` more columns whose missing values count.

        Code that depends on other rows sees only the ``usable`` ones.
        """
        expressions = self._expressions(frame)
        is_interval = len(expressions) == 2
        label = unaliased(self.text) if is_interval else expressions[0].plain_column
        label = unaliased(self.text) if label is None else label
        # The keys of these columns may not clash with one another, or with the weights.
        is_taken = label in ("weights", "the trials", *gaps)
        keys = ("lower", "upper") if is_interval else [f"`{label}`" if is_taken else label]
        columns = {
            key: _values(each, frame, usable) for key, each in zip(keys, expressions, strict=True)
        }
        if self.trials:
            columns["the trials"] = self._trials_in(frame, trials)
        weights = None if weights is None else frame.numbers(weights, "weights")
        are_counts = bool(self.trials) and not is_interval
        rows = checked_rows(columns | gaps, weights, like.nan_policy, are_counts=are_counts)
        if not (is_interval or self.trials):
            sample = checked_sample(rows, label, like.bounds, like.boundary, like.resolution)
            return Observations.of_sample(sample, label)
        self._refuse_unused(like, is_interval)
        if is_interval:
            return Observations.of_intervals(rows, like.bounds, label)
        return Observations.of_counts(rows, label)

    def _trials_in(self, frame: Frame, given: ColumnOrName | None) -> np.ndarray:
        if given is None and self.trials is True:
            raise ValueError("The trials were not a column. Pass trials= for the new data too.")
        return frame.numbers(self.trials if given is None else given, "trials")

    def _refuse_unused(self, like: DataScale, is_interval: bool) -> None:
        """For an interval or a count, to which some options do not apply."""
        unused = {
            "trials": is_interval and self.trials,
            "bounds": self.trials and tuple(like.bounds) != (0, 1),
            "boundary": like.boundary != "raise",
            "resolution": like.resolution is not None,
        }
        if given := [name for name, is_given in unused.items() if is_given]:
            kind = "an interval" if is_interval else "a count"
            raise ValueError(f"{given[0]}= does not apply to {kind} response. Leave it out.")


def _values(expression: Expression, frame: Frame, usable: np.ndarray | None) -> np.ndarray:
    """The other rows take no part. They are missing if a column is, and are otherwise 0."""
    if usable is None or usable.all():
        return column(expression(frame), expression.label)
    table = frame.table(expression.columns)
    values = np.where(table.isna().any(axis=1), np.nan, 0)
    values[usable] = column(expression(table[usable].reset_index(drop=True)), expression.label)
    return values


def gaps_in(frame: Frame, names: list[str]) -> dict[str, np.ndarray]:
    """Covariates as ``Response.read`` wants them: 0, or NaN where they are missing."""
    frame.check_has(names)
    return {f"The covariate {name}": np.where(frame[name].isna(), np.nan, 0) for name in names}
