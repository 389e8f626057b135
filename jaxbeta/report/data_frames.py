"""Results as pandas frames."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from jaxbeta.inputs.frames import one_thread_at_a_time
from jaxbeta.messages import require

if TYPE_CHECKING:
    from pandas import DataFrame


@one_thread_at_a_time()
def as_frame(names: list[str], *columns: ArrayLike) -> "DataFrame":
    titles = ("estimate", "stderr", "low", "high", "p_value")
    return require("pandas", "formula").DataFrame(dict(zip(titles, columns, strict=True)), names)
