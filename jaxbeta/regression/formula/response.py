"""The left side of a formula, with the options that say how to read it."""

import dataclasses

import numpy as np

from jaxbeta.fitting.inputs.columns import column
from jaxbeta.fitting.inputs.observations import DataScale, Observations
from jaxbeta.fitting.inputs.samples import checked_rows, checked_sample
from jaxbeta.fitting.inputs.types import ColumnOrName
from jaxbeta.regression.formula.expressions import Names
from jaxbeta.regression.formula.frames import Frame
from jaxbeta.regression.formula.other_rows import check_no_other_rows
from jaxbeta.regression.formula.quoting import unaliased
from jaxbeta.regression.formula.syntax import context_of, response_columns


@dataclasses.dataclass(frozen=True)
class Response:
    text: str
    context: dict[str, object]
    trials: str | bool = False  # their column, or whether there were any

    @classmethod
    def of(cls, text: str, frame: Frame, namespace: Names, trials: str | bool) -> "Response":
        expressions = response_columns(text, frame, namespace)
        for each in expressions:
            check_no_other_rows(each, frame, frame.length, frame.length)
        return cls(text, context_of(expressions), trials)

    def columns(self, frame: Frame) -> list[str]:
        """Those that it uses, with the trials."""
        used = [
            n for each in response_columns(self.text, frame, self.context) for n in each.columns
        ]
        return [*used, self.trials] if isinstance(self.trials, str) else used

    def read(
        self,
        frame: Frame,
        like: DataScale,
        weights: ColumnOrName | None,
        trials: ColumnOrName | None,
        gaps: dict[str, np.ndarray],
    ) -> Observations:
        """``like`` gives the options, and ``gaps`` more columns whose missing values count."""
        expressions = response_columns(self.text, frame, self.context)
        is_interval = len(expressions) == 2
        label = unaliased(self.text) if is_interval else expressions[0].plain_column
        label = unaliased(self.text) if label is None else label
        # The keys of these columns may not clash with one another, or with the weights.
        is_taken = label in ("weights", "the trials", *gaps)
        keys = ("lower", "upper") if is_interval else [f"`{label}`" if is_taken else label]
        columns = {
            key: column(each(frame), each.label)
            for key, each in zip(keys, expressions, strict=True)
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


def gaps_in(frame: Frame, names: list[str]) -> dict[str, np.ndarray]:
    """Covariates as ``Response.read`` wants them: 0, or NaN where they are missing."""
    frame.check_has(names)
    return {f"The covariate {name}": np.where(frame[name].isna(), np.nan, 0) for name in names}
