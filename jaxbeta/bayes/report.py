"""A posterior's summary, and the curves of its figure."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jaxbeta.bayes.particles import Particles
from jaxbeta.bayes.prior import Priors
from jaxbeta.fitting.inference.laws import FittedLaws, Masses
from jaxbeta.fitting.inputs.frames import one_thread_at_a_time
from jaxbeta.fitting.inputs.observations import DataScale
from jaxbeta.fitting.inputs.rows import Tally
from jaxbeta.fitting.likelihoods.parameters import by_name
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.report.advice import of_heaps
from jaxbeta.fitting.report.plot_data import histogram_and_grid
from jaxbeta.fitting.report.plots import Curve, Histogram
from jaxbeta.fitting.report.summaries import batch_summary, fault_notes, observations
from jaxbeta.fitting.search.estimate import Status, is_converged
from jaxbeta.fitting.source import Source
from jaxbeta.law import Family
from jaxbeta.messages import Text, require, table, wrapped
from jaxbeta.runtime.arrays import xp

if TYPE_CHECKING:
    from pandas import DataFrame

VERDICTS = {
    Status.CONVERGED: "The integral has reached its tolerance.",
    Status.SPIKE: (
        "Much of the mass leans on the prior's limit of 0.01 for the least slope, so the result "
        "depends on that limit. Use family='scbeta'. If exact values are tied because they were "
        "rounded, pass resolution=."
    ),
    Status.MAX_STEPS: (
        "The integral's error is too large to trust these figures; or, if the intervals are NaN, "
        "the floating type cannot hold the parameters. In a batch, use float64. Rescale values "
        "that are all very near an end with bounds=. Widen any prior that the data contradict."
    ),
    Status.INVALID_DATA: Status.INVALID_DATA.message,
}


def which_prior(priors: Priors) -> str:
    if priors.learned:
        shares = priors.learned.default_share
        if np.size(shares) and xp.all(shares == 1):
            return "with the default prior, since too few rows were long enough to learn one"
        return "with a learned prior"
    if not priors.given:
        return f"with the {'weak' if priors.is_weak else 'default'} prior"
    *others, last = priors.names
    return f"with the prior given for {', '.join(others)}{' and ' * bool(others)}{last}"


def posterior_summary(
    family: Family,
    priors: Priors,
    source: Source,
    n: float,
    log_evidence: float,
    status: Status,
    rows: list[tuple[str, float, float, float]],
    tally: Tally | None,
) -> Text:
    """Each row has a parameter's name, mean and 95% interval."""
    notes = [f"{status}: {VERDICTS[status]}", *of_heaps(source.problem, source.scale)]
    notes += [note.replace("1 row", "this row", 1) for note in fault_notes(tally)]
    heading = (
        f"{family.label} posterior from {observations(n, source.scale)}, {which_prior(priors)}"
    )
    parts = [
        f"{heading}\nlog evidence {log_evidence:.2f}",
        table(("", "mean", "2.5%", "97.5%"), rows),
        "\n".join(map(wrapped, notes)),
    ]
    return Text("\n\n".join(parts))


def rows_summary(
    family: Family, priors: Priors, status: Array, tally: Tally | None, steps: Array | float | None
) -> Text:
    counts, *notes = batch_summary(f"{family.label} posterior", status, None, tally, steps).split(
        "\n"
    )
    if priors.given or priors.is_weak or priors.learned:
        counts += f", {which_prior(priors)}"
    return Text("\n".join([counts, *notes]))


@one_thread_at_a_time()
def posterior_frame(rows: Mapping[str, tuple[object, ...]]) -> "DataFrame":
    columns = "estimate", "low", "high"
    return require("pandas", "formula").DataFrame(rows.values(), list(rows), columns)


def predictive_curve(
    particles: Particles, problem: Problem, scale: DataScale, masses: Masses | None, status: Status
) -> tuple[Histogram, list[Curve]]:
    """The data's histogram, and over it the mean of the particles' densities, in their band."""
    family, (bars, grid) = particles.family, histogram_and_grid(problem, scale)
    grid = np.linspace(grid[0], grid[-1], len(grid) // 4)  # every particle is drawn on it
    columns = by_name(family, np.asarray(particles.points)[:, None])
    laws = FittedLaws(family, tuple(columns.values())).on_scale(scale.bounds, masses)
    heights, weights = np.exp(laws.evaluate("log_prob", grid)), np.exp(particles.log_weights)
    band = np.quantile(heights, [0.025, 0.975], axis=0, weights=weights, method="inverted_cdf")
    label = f"{family.label} predictive" + ", without binomial noise" * problem.observed.has_noise
    label += "" if is_converged(status) else f", {status}"
    return bars, [Curve(family.name, label, grid, weights @ heights, band)]
