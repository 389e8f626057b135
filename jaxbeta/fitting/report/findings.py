"""What has been noticed of a fit, as plain values. ``advice`` puts them into words."""

from typing import Literal, NamedTuple, TypeAlias

from jaxbeta.fitting.search.estimate import Status
from jaxbeta.law import Family


class Failure(NamedTuple):
    """Why a search found no maximum."""

    cause: Literal[
        "mode at an end", "separation", "no shape", "rounding", "integral", "no spread", "unknown"
    ]
    names: tuple[str, ...] = ()  # of the parameters that run off
    rows: int | None = None  # in which a regression's shape vanishes


class BinomialLimit(NamedTuple):
    rows: int  # that are at the limit
    is_everywhere: bool
    common: tuple[float, float] | None  # without covariates, the one rate and the trials in all


class SpreadLimit(NamedTuple):
    """Random effects with a standard deviation of 0, or a correlation of ±1."""

    values: dict[str, float]
    groups_vary: bool


class Ending(NamedTuple):
    """How a fit ended."""

    family: Family
    status: Status
    newton_took_over: bool
    has_prior: bool = False
    failure: Failure | None = None
    limit: BinomialLimit | None = None
    spread: SpreadLimit | None = None


WayOut: TypeAlias = Literal["prior", "posterior", "posterior_counts"]


class Edge(NamedTuple):
    """A fit with γ or δ at an end of its range, or with a cliff. Places are on the data's scale."""

    values: dict[str, float]  # those at an end
    feature: Literal["cliff", "needle", "flat"] | None
    place: float  # of that feature
    nearest: float  # the observation beside it
    weight: float  # of that observation
    ways_out: tuple[WayOut, ...]  # none, unless it may be overfitted


class Heaps(NamedTuple):
    """Exact values that look rounded."""

    distinct: int
    n: float
    step: float | None  # if they lie on a grid


# Why an estimate has no standard error.
Lack: TypeAlias = Literal[
    "fixed", "failed", "clusters", "limit", "boundary", "edge", "flat", "idle"
]


class Findings(NamedTuple):
    ending: Ending
    edge: Edge | None
    lacks: dict[str, Lack | None]  # for every estimate
    heaps: Heaps | None
