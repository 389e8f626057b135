"""The linear predictors of a regression, and how they set each row's law."""

from typing import Any, NamedTuple


class Linear(NamedTuple):
    """A linear predictor."""

    design: Any
    offset: Any


class Linking(NamedTuple):
    """What the first predictor describes."""

    target: str
    link: str
    ends: str | None = None  # how two more predictors set the chances of 0 and 1, if they do

    def sees_ends(self, predictor: int) -> bool:
        """Whether rows at 0 and 1 bear on this predictor, as well as the values between."""
        return predictor > 1 or (predictor == 0 and self.ends == "ordered")
