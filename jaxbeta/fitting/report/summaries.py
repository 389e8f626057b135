"""The summaries of a fit, a comparison and a batch."""

from collections.abc import Mapping

import numpy as np
from jax import Array

from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.fitting.inference.likelihood_ratio import LikelihoodRatio
from jaxbeta.fitting.inputs.observations import MASSES, DataScale
from jaxbeta.fitting.inputs.rows import Fault, Tally
from jaxbeta.fitting.likelihoods.prior import Prior, named
from jaxbeta.fitting.report.advice import Advice, of_heaps
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.law import FAMILIES, PARAMETERS
from jaxbeta.messages import Text, counted, p_value, table, wrapped
from jaxbeta.runtime.arrays import Flags, Floats, Integers, is_traced

_FAULTS = {
    Fault.MISSING: 'values are missing. Pass nan_policy="omit" to leave them out.',
    Fault.ON_BOUNDARY: (
        'values are on the boundary. Pass boundary="inflate", "drop" or "squeeze"; or their '
        "resolution, if they are rounded."
    ),
    Fault.OUT_OF_RANGE: (
        "values are out of range. Pass bounds=(low, high) to suit; or trials, if they are counts."
    ),
    Fault.NOT_COUNTS: "successes are not whole numbers from 0 to the trials, or trials not whole.",
    Fault.BAD_WEIGHTS: "weights are negative or infinite.",
    Fault.BAD_FIXED: "a fixed value is outside its parameter's range.",
    Fault.TOO_LITTLE: "the usable observations are too few, or too alike, to determine the model.",
    Fault.NO_MAXIMUM: (
        "every unit has no successes or no failures, or the units or trials are too few, so no fit "
        "is best. posterior_batch takes any row that has a trial."
    ),
}


def observations(n: float, scale: DataScale) -> str:
    low, high = scale.bounds
    interval = "" if scale.bounds == (0, 1) else f" on [{low:g}, {high:g}]"
    return counted(n, "observation") + interval + _left_out(scale)


def _left_out(scale: DataScale) -> str:
    return f" ({counted(scale.omitted, 'value')} left out)" if scale.omitted else ""


def method_of(prior: Prior | None) -> str:
    if (name := named(prior)) is None:
        return "by maximum likelihood"
    if name == "weak":
        return "with the weak prior"
    return f"with the prior given for {' and '.join(name)}"


def heading(model: FittedModel, noun: str, method: str = "") -> str:
    """``method`` is for a fit that has no data to tell it from."""
    method = method_of(model.problem.prior) if model.has_data else method
    method = method and f", {method}"
    return (
        f"{model.family.label} {noun} to {observations(model.n, model.scale)}{method}\n"
        f"log-likelihood {model.log_likelihood:.3f}   AIC {model.aic:.2f}   BIC {model.bic:.2f}"
    )


def fit_summary(model: FittedModel, method: str = "") -> Text:
    rows = [(name, value, model.stderr[name]) for name, value in model.params.items()]
    estimates = table(("", "estimate", "std. error"), rows)
    return Text("\n\n".join([heading(model, "fit", method), estimates, Advice(model).notes()]))


def comparison_summary(
    fits: list[FittedModel], tests: Mapping[tuple[str, str], LikelihoodRatio], notes: list[str]
) -> Text:
    """``notes`` say how the tests were made, and which fit is best."""
    first, largest = fits[0], max(fits, key=lambda fit: fit.family.degree)
    title = f"{counted(first.n, 'observation')}{_left_out(first.scale)}, {_methods_of(fits)}"
    parts = [wrapped(title), _table_of_fits(fits)]
    if tests:
        rows = [
            (" against ".join(FAMILIES[name].label for name in pair), f"{chi2:.2f}", df, p_value(p))
            for pair, (chi2, df, p) in tests.items()
        ]
        parts.append(table(("likelihood-ratio test", "chi2", "df", "p"), rows))
    parts += map(wrapped, notes)
    for fit in fits:
        advice = Advice(fit)
        lines = (advice.of_edge() if fit.converged else [advice.verdict()]) + advice.of_optimizer()
        parts += [wrapped(f"{fit.family.label}: {line}") for line in lines]
    heaps = of_heaps(largest.problem_if_kept, largest.scale)
    return Text("\n\n".join([*parts, *map(wrapped, heaps)]))


def _methods_of(fits: list[FittedModel]) -> str:
    """The families that have a prior all have the same one."""
    priors = {fit.family.label: fit.problem.prior for fit in fits if named(fit.problem.prior)}
    if not priors:
        return method_of(None)
    return f"{method_of(next(iter(priors.values())))} in {', '.join(priors)}"


def _table_of_fits(fits: list[FittedModel]) -> str:
    present = {name for fit in fits for name in fit.params}
    names = [name for name in (*PARAMETERS, *MASSES) if name in present]
    rows = [
        (
            fit.family.label,
            f"{fit.log_likelihood:.2f}",
            *(f"{fit.params[name]:.4f}" if name in fit.params else "-" for name in names),
            f"{fit.aic:.2f}",
            f"{fit.bic:.2f}",
            fit.status,
        )
        for fit in fits
    ]
    return table(("family", "log-lik", *names, "AIC", "BIC", "status"), rows)


def batch_summary(
    label: str,
    status: Integers,
    newton_took_over: Flags | None = None,
    tally: Tally | None = None,
    steps: Floats | float | None = None,
) -> str:
    codes = in_this_process(status)
    if codes.dtype.kind not in "iuf":
        raise TypeError(f"A summary needs status codes, not {status!r}.")
    title = counted(np.size(status), label)
    if codes.size < np.size(status):
        title += f", {codes.size} in this process"
    counts = [f"{count} {member}" for member in Status if (count := np.sum(codes == member))]
    text = f"{title}: {', '.join(counts)}" if counts else title
    if newton_took_over is not None and (count := in_this_process(newton_took_over).sum()):
        text += f". In {count} the optimiser stalled, and Newton's method took over"
    notes = fault_notes(tally)
    if steps is not None and (count := np.count_nonzero(np.asarray(steps) > 0)):
        rows = counted(count, "row")
        notes.append(f"In {rows}, the values lie on a coarse grid, and were taken as rounded.")
    return Text("\n".join([text, *map(wrapped, notes)]))


def fault_notes(tally: Tally | None, own: Mapping[Fault, str] | None = None) -> list[str]:
    """Why rows are invalid, and what would let them be used. A caller may have its own advice."""
    codes = in_this_process(np.zeros(0, int) if tally is None else tally.fault)
    notes = {**_FAULTS, **(own or {})}
    counts = {note: np.count_nonzero(codes & int(fault)) for fault, note in notes.items()}
    return [f"In {counted(count, 'row')}, {note}" for note, count in counts.items() if count]


def in_this_process(values: np.ndarray | Array) -> np.ndarray:
    """To fetch the rest would hang a program in which only one process prints."""
    if not isinstance(values, Array) or is_traced(values) or values.is_fully_addressable:
        return np.asarray(values)
    distinct = {str(shard.index): shard.data for shard in values.addressable_shards}
    return np.concatenate([np.asarray(part).ravel() for part in distinct.values()])
