"""What to tell the reader of one fit: why it failed, what it leans on, and which option helps."""

import math
from collections import defaultdict

from jaxbeta.fitting.report.findings import (
    BinomialLimit,
    Edge,
    Ending,
    Failure,
    Findings,
    Heaps,
    Lack,
    SpreadLimit,
)
from jaxbeta.fitting.search.estimate import Status, is_converged
from jaxbeta.messages import counted, warn, wrapped

_REASONS: dict[Lack, str] = {
    "fixed": "it is fixed",
    "failed": "the fit did not converge",
    "clusters": "two-way clusters give a negative variance",
    "limit": "the binomial limit does not determine it",
    "boundary": "it is on the boundary of its range",
    "edge": "curvature on an edge or a cliff says nothing of sampling error",
    "flat": "the likelihood is flat in some direction",
    "idle": "it has no effect beside a standard deviation of 0",
}
POSTERIOR_VERDICTS = {
    Status.CONVERGED: "The integral has reached its tolerance.",
    Status.SPIKE: (
        "Much of the mass leans on the prior's limit of 0.01 for the least slope, so the result "
        "depends on that limit. Use family='scbeta'. If exact values are tied because they were "
        "rounded, pass resolution=."
    ),
    Status.MAX_STEPS: (
        "The integral's error is too large to trust these figures. In a batch, use float64. With "
        "so sharp a posterior, the maximum likelihood fit gives much the same answer."
    ),
    Status.INVALID_DATA: Status.INVALID_DATA.message,
}


def warn_of_failure(ending: Ending, noun: str, has_own_optimizer: bool) -> None:
    other = " Try the default optimiser too." if has_own_optimizer else ""
    opening = f"The {ending.family.label} {noun} did not converge ({ending.status})."
    warn(f"{opening} {verdict(ending)}{other}")


def notes(findings: Findings, *more: str) -> str:
    """The last paragraph of a summary."""
    ending, edge, lacks, heaps = findings
    lines = [f"{ending.status}: {verdict(ending)}", *of_optimizer(ending)]
    lines += [*of_edge(edge), *_of_lacks(lacks)]
    if edge and is_converged(ending.status):
        lines.append('Any errors shown take the map as known; confint(method="profile") does not.')
    return "\n".join(map(wrapped, [*lines, *of_heaps(heaps), *more]))


def verdict(ending: Ending) -> str:
    if ending.failure:
        return f"These are not estimates. {_of_failure(ending.failure, _way_out(ending))}"
    limits = [_of_limit(ending.limit)] if ending.limit else []
    limits += [_of_spread_limit(ending.spread)] if ending.spread else []
    if limits:
        return " ".join(limits)
    if ending.has_prior and ending.status == Status.CONVERGED:
        return "The fit is the best maximum found of the likelihood times the prior."
    return ending.status.message


def of_optimizer(ending: Ending) -> list[str]:
    took_over = "The optimiser that was given stalled, and Newton's method took over from it."
    return [took_over] if ending.newton_took_over else []


def _of_spread_limit(spread: SpreadLimit) -> str:
    if not spread.groups_vary:
        return (
            "The groups vary no more than the other terms and chance explain, so this is the fit "
            "without random effects. confint() says how much they may still vary."
        )
    values = " and ".join(f"{name} = {value:g}" for name, value in spread.values.items())
    return f"The best maximum has {values}, so the data support one random effect, and not two."


def _of_limit(limit: BinomialLimit) -> str:
    if not limit.is_everywhere:
        return (
            f"In {counted(limit.rows, 'row')} the counts vary no more than binomial ones, so the "
            "fit is the binomial limit there. The concentration's large coefficients stand for "
            "infinite ones."
        )
    opening = "The counts show no overdispersion, so the best fit is the binomial limit"
    if limit.common is None:
        return (
            f"{opening}, with the estimates and errors of a binomial regression. The concentration "
            "shown stands for an infinite one."
        )
    rate, trials = limit.common
    return (
        f"{opening}: every unit has the rate {rate:.5g}, with a standard error of "
        f"{math.sqrt(rate * (1 - rate) / trials):.3g}. alpha and beta stand for infinite values."
    )


def _of_failure(failure: Failure, way_out: str) -> str:
    names = " and of ".join(failure.names)
    match failure.cause:
        case "mode at an end":
            return (
                "No maximum exists: the likelihood rises until some row's mode reaches an end of "
                'the interval. Use target="mean".'
            )
        case "separation":
            return (
                "No maximum exists, because of separation: the likelihood keeps rising as the "
                f"coefficient of {names} runs off to infinity. Remove that term, or pool its "
                "levels."
            )
        case "no shape":
            rows = "" if failure.rows is None else f" in {counted(failure.rows, 'row')}"
            return (
                f"No maximum exists: the likelihood keeps rising as {names} falls to 0{rows}, past "
                f"which the family has no member. {way_out}"
            )
        case "rounding":
            return (
                "The values lie so close together, or so close to a bound, that rounding hides the "
                "maximum. Pass narrower bounds."
            )
        case "integral":
            return (
                "The integral over some group's effects did not settle, even by the finest rule. "
                f"{way_out}"
            )
        case "no spread":
            return (
                "The data may have no maximum: the likelihood rises as the concentration grows, "
                "when they show no spread beyond what the rest of the model explains. Use a "
                "simpler model."
            )
        case "unknown":
            return f"The search stopped short, and the data may have no maximum. {way_out}"


def _way_out(ending: Ending) -> str:
    if ending.family.degree == 1:
        return "Use a simpler model."
    if ending.has_prior:
        return "Use a stronger prior, or a family with fewer parameters."
    return 'Pass prior="weak", or use a family with fewer parameters.'


def of_edge(edge: Edge | None) -> list[str]:
    if edge is None:
        return []
    sentences = []
    if at_ends := [f"{name} = {value:.4g}" for name, value in edge.values.items()]:
        sentences.append(f"The fit is on the edge {' and '.join(at_ends)}.")
    where = (
        f"at {edge.place:.6g}, beside {counted(edge.weight, 'observation')} at {edge.nearest:.6g}"
    )
    if edge.feature == "flat":
        sentences.append(f"The map is flat {where}.")
    elif edge.feature:
        sentences.append(f"Its density has a {edge.feature} {where}, which may be chance.")
    if edge.ways_out:
        ways = ['pass prior="weak"' if way == "prior" else f"use {way}" for way in edge.ways_out]
        advice = ", or ".join(ways)
        sentences.append(f"With so few observations that can overfit; to be safe, {advice}.")
    return [" ".join(sentences)]


def _of_lacks(lacks: dict[str, Lack | None]) -> list[str]:
    names_by_lack = defaultdict(list)
    for name, lack in lacks.items():
        if lack:
            names_by_lack[lack].append(name)
    lines = []
    for lack, names in names_by_lack.items():
        if len(names) == 1:
            lines.append(f"{names[0]} has no standard error: {_REASONS[lack]}.")
        else:
            subject = "The estimates" if len(names) == len(lacks) else ", ".join(names)
            lines.append(f"{subject} have no standard error: {_plural(_REASONS[lack])}.")
    return lines


def _plural(reason: str) -> str:
    return reason.replace("it is", "they are").replace("its", "their").replace(" it", " them")


def of_heaps(heaps: Heaps | None) -> list[str]:
    if heaps is None:
        return []
    step = "..." if heaps.step is None else f"{heaps.step:g}"
    return [
        f"Only {heaps.distinct} of the {heaps.n:g} values are distinct, and this family can fit "
        f"the heaps. If they are rounded, fit them with resolution={step}."
    ]
