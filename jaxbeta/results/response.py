"""The left side of a formula, with the options that say how to read it."""

import dataclasses
from typing import Any

import numpy as np

from jaxbeta.inputs import formulas
from jaxbeta.inputs.designs import evaluate_column
from jaxbeta.inputs.frames import Frame
from jaxbeta.inputs.samples import checked_rows, checked_sample
from jaxbeta.results.reading import Reading
from jaxbeta.results.scale import Scale


@dataclasses.dataclass(frozen=True)
class Response:
    text: str
    context: dict[str, Any]
    trials: str | bool = False  # their column, or whether there were any

    def read(
        self, frame: Frame, like: Scale, weights: Any, trials: Any, gaps: dict, nan_policy: str
    ) -> Reading:
        """``like`` gives the options, and ``gaps`` more columns whose missing values count."""
        ends = formulas.interval_ends(self.text)
        # The keys of these columns may not clash with one another, or with the weights.
        name = formulas.unaliased(self.text)
        texts = dict(zip(("lower", "upper"), ends, strict=False))
        texts = texts or {f"`{name}`" if name == "weights" else name: self.text}
        columns = {key: evaluate_column(text, frame, self.context) for key, text in texts.items()}
        if self.trials:
            if trials is None and self.trials is True:
                raise ValueError("The trials were not a column. Pass trials= for the new data too.")
            columns["the trials"] = frame.numbers(
                self.trials if trials is None else trials, "trials"
            )
        weights = None if weights is None else frame.numbers(weights, "weights")
        rows, label = checked_rows(columns | gaps, weights, nan_policy), name.strip("`")
        if not (ends or self.trials):
            return Reading.of_sample(
                checked_sample(rows, label, like.bounds, like.boundary, like.resolution), label
            )
        unused = {
            "trials": ends and self.trials,
            "bounds": self.trials and tuple(like.bounds) != (0, 1),
            "boundary": like.boundary != "raise",
            "resolution": like.resolution is not None,
        }
        if given := [name for name, is_given in unused.items() if is_given]:
            kind = "an interval" if ends else "a count"
            raise ValueError(f"{given[0]}= does not apply to {kind} response. Leave it out.")
        if ends:
            return Reading.of_intervals(rows, like.bounds, name)
        return Reading.of_counts(rows, label)


def gaps_in(frame: Frame, names: list[str]) -> dict[str, np.ndarray]:
    """Covariates as ``Response.read`` wants them: 0, or NaN where they are missing."""
    if absent := [name for name in names if name not in frame]:
        raise ValueError(f"The data have no column {absent[0]!r}, which the formula needs.")
    return {f"The covariate {name}": np.where(frame[name].isna(), np.nan, 0) for name in names}
