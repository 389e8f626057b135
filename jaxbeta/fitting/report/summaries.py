"""The summaries of a fit, a comparison, a posterior and a batch."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxbeta.fitting.inputs.observations import MASSES, DataScale
from jaxbeta.fitting.report import advice
from jaxbeta.fitting.report.findings import Edge, Ending, Findings, Heaps
from jaxbeta.fitting.search.estimate import Status, is_converged
from jaxbeta.law import FAMILIES, PARAMETERS, Family
from jaxbeta.messages import Text, counted, p_value, table, wrapped
from jaxbeta.runtime.arrays import Flags, Integers, is_traced


class Overview(NamedTuple):
    """What every summary of one fit shows."""

    family: Family
    scale: DataScale
    n: float
    log_likelihood: float
    aic: float
    bic: float
    params: dict[str, float]
    stderr: dict[str, float]

    def heading(self, noun: str) -> str:
        return (
            f"{self.family.label} {noun} to {_observations(self.n, self.scale)}\n"
            f"log-likelihood {self.log_likelihood:.3f}   AIC {self.aic:.2f}   BIC {self.bic:.2f}"
        )


def _observations(n: float, scale: DataScale) -> str:
    low, high = scale.bounds
    interval = "" if scale.bounds == (0, 1) else f" on [{low:g}, {high:g}]"
    return counted(n, "observation") + interval + _left_out(scale)


def _left_out(scale: DataScale) -> str:
    return f" ({counted(scale.omitted, 'value')} left out)" if scale.omitted else ""


def fit_summary(fit: Overview, findings: Findings) -> Text:
    rows = [(name, value, fit.stderr[name]) for name, value in fit.params.items()]
    estimates = table(("", "estimate", "std. error"), rows)
    return Text("\n\n".join([fit.heading("fit"), estimates, advice.notes(findings)]))


class Compared(NamedTuple):
    """One family in a comparison."""

    fit: Overview
    ending: Ending
    edge: Edge | None


def comparison_summary(
    entries: list[Compared],
    tests: Mapping[tuple[str, str], tuple[float, int, float]],
    heaps: Heaps | None,
) -> Text:
    """Each test is a statistic, its degrees of freedom and its p value."""
    first = entries[0].fit
    parts = [counted(first.n, "observation") + _left_out(first.scale), _table_of_fits(entries)]
    if tests:
        rows = [
            (" against ".join(FAMILIES[name].label for name in pair), f"{chi2:.2f}", df, p_value(p))
            for pair, (chi2, df, p) in tests.items()
        ]
        parts.append(table(("likelihood-ratio test", "chi2", "df", "p"), rows))
    if converged := [fit for fit, ending, _ in entries if is_converged(ending.status)]:
        best = min(converged, key=lambda fit: fit.aic)
        parts.append(f"Lowest AIC among converged fits: {best.family.label}")
    for fit, ending, edge in entries:
        lines = advice.of_edge(edge) if is_converged(ending.status) else [advice.verdict(ending)]
        lines += advice.of_optimizer(ending)
        parts += [wrapped(f"{fit.family.label}: {line}") for line in lines]
    return Text("\n\n".join([*parts, *map(wrapped, advice.of_heaps(heaps))]))


def _table_of_fits(entries: list[Compared]) -> str:
    present = {name for entry in entries for name in entry.fit.params}
    names = [name for name in (*PARAMETERS, *MASSES) if name in present]
    rows = [
        (
            fit.family.label,
            f"{fit.log_likelihood:.2f}",
            *(f"{fit.params[name]:.4f}" if name in fit.params else "-" for name in names),
            f"{fit.aic:.2f}",
            f"{fit.bic:.2f}",
            ending.status,
        )
        for fit, ending, _ in entries
    ]
    return table(("family", "log-lik", *names, "AIC", "BIC", "status"), rows)


class PosteriorOverview(NamedTuple):
    family: Family
    scale: DataScale
    n: float
    log_evidence: float
    status: Status
    rows: list[tuple[str, float, float, float]]  # each parameter's mean and 95% interval


def posterior_summary(posterior: PosteriorOverview, heaps: Heaps | None) -> Text:
    family, scale, n, log_evidence, status, rows = posterior
    notes = [f"{status}: {advice.POSTERIOR_VERDICTS[status]}", *advice.of_heaps(heaps)]
    parts = [
        f"{family.label} posterior from {_observations(n, scale)}\nlog evidence {log_evidence:.2f}",
        table(("", "mean", "2.5%", "97.5%"), rows),
        "\n".join(map(wrapped, notes)),
    ]
    return Text("\n\n".join(parts))


def batch_summary(label: str, status: Integers, newton_took_over: Flags | None = None) -> str:
    codes = _in_this_process(status)
    if codes.dtype.kind not in "iuf":
        raise TypeError(f"A summary needs status codes, not {status!r}.")
    title = counted(np.size(status), label)
    if codes.size < np.size(status):
        title += f", {codes.size} in this process"
    counts = [f"{count} {member}" for member in Status if (count := np.sum(codes == member))]
    text = f"{title}: {', '.join(counts)}" if counts else title
    if newton_took_over is not None and (count := _in_this_process(newton_took_over).sum()):
        text += f". In {count} the optimiser stalled, and Newton's method took over"
    return Text(text)


def _in_this_process(values: np.ndarray | Array) -> np.ndarray:
    """To fetch the rest would hang a program in which only one process prints."""
    if not isinstance(values, Array) or is_traced(values) or values.is_fully_addressable:
        return np.asarray(values)
    distinct = {str(shard.index): shard.data for shard in values.addressable_shards}
    return np.concatenate([np.asarray(part).ravel() for part in distinct.values()])
