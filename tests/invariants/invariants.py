"""The invariants: ways to write a study down that must not change its figures."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from tests.invariants.cases import DEFAULTS, covering
from tests.invariants.figures import figures_of
from tests.invariants.study import Study


class Invariant(NamedTuple):
    change: dict
    applies: object = lambda study: True
    # Figures that need not follow. Each one's docstring says why.
    exempt: object = lambda study, key: False


def is_drawn_by_row(study, key):
    """One sample is sorted first, and a regression's rows are not."""
    return "seeded" in key and study.entry == "regress"


def counts_rows(study, key):
    return is_drawn_by_row(study, key) or key.startswith(("cooks_distance", "n_omitted"))


def is_of_the_covariate(study, key):
    """A column's slope is in its own units, and its commonest bin need not hold the median."""
    if key == "plot_effect":
        return study.case["term"] == "bins"
    return key.startswith("marginal") and study.case["term"] in ("logarithm", "hinge")


def is_of_the_intercepts(study, key):
    """They are the values at x = 0."""
    members = ("params", "stderr", "cov", "confint", "to_pandas", "z_values", "p_values")
    return key.partition(":")[0] in (*members, "sandwich", "group_effects") and "slope" not in key


def has_frequencies(study):
    """Sampling weights are none, and scale() takes no notice of weights."""
    is_plain = study.case.get("sandwich") != "sampled" and study.case.get("term") != "scaled"
    return study.case["weights"] == "whole" and is_plain


INVARIANTS = {
    "renamed": Invariant({"renamed": True}),
    "incomplete": Invariant({"incomplete": True}),
    "idle rows": Invariant({"idle": True}),
    "large labels": Invariant({"large_labels": True}, lambda study: study.entry == "regress"),
    "units": Invariant({"units": (-3.0, 250.0)}, lambda study: study.response != "counts"),
    "covariate units": Invariant({"covariate_unit": 1e4}, lambda study: study.entry == "regress"),
    "timestamps": Invariant(
        {"covariate_unit": 600.0, "origin": 1.7e9},
        lambda study: study.entry == "regress",
        is_of_the_intercepts,
    ),
    "stored, in threads": Invariant({"stored": True}),
    "shuffled": Invariant({"shuffled": True}, exempt=is_drawn_by_row),
    "mirrored": Invariant({"mirrored": True}, exempt=lambda study, key: "seeded" in key),
    "as a column": Invariant(
        {"as_column": True},
        lambda study: study.entry == "regress" and study.case["term"] not in ("spline", "scaled"),
        is_of_the_covariate,
    ),
    "repeated": Invariant(
        {"repeated": True},
        has_frequencies,
        counts_rows,
    ),
    "in a trace": Invariant({"in_a_trace": True}),
    "in float32": Invariant({"in_float32": True}),
    # Whole weights are no special case. The last digits of a resample's probabilities can change
    # its draws.
    "weighted": Invariant({"weight": 1 + 1e-8}, exempt=lambda _, key: key == "confint: seeded"),
}
# Several are tried at once, which is quicker and no less strict. To see which one fails, set
# JAXBETA_INVARIANTS=each.
TOGETHER = {
    "same rows": [
        *("renamed", "incomplete", "idle rows", "large labels"),
        *("units", "covariate units", "stored, in threads"),
    ],
    "other rows": ["shuffled", "mirrored", "as a column", "repeated", "in a trace"],
    "weighted": ["weighted", "in float32"],
    "timestamps": ["timestamps"],
}
if os.environ.get("JAXBETA_INVARIANTS") == "each":
    TOGETHER = {name: [name] for name in INVARIANTS}
# A posterior's particles are a sample, which any change to the data draws anew.
OF_PARTICLES = ("interval", "distribution", "simplified", "sample", "plot")
TRACEABLE = ("distribution", "simplified", "sample")
# How many models the main suite and the slow one take.
SELECTION = {"regress": (2, 2), "fit": (1, 2), "compare": (1, 1), "posterior": (0, 1)}

# Between them these have most that groups add. The slow suite takes the last.
WITH_GROUPS = [
    Study("regress", DEFAULTS | case)
    for case in (
        {"groups": "intercept", "ends": "ordered", "weights": "whole", "bounds": "other"},
        {"groups": "slope", "ends": "constant", "sandwich": "plain", "offset": "column"},
    )
]


def combined(study, names):
    invariants = [INVARIANTS[name] for name in names if INVARIANTS[name].applies(study)]
    return Invariant(
        {key: value for invariant in invariants for key, value in invariant.change.items()},
        exempt=lambda study, key: any(invariant.exempt(study, key) for invariant in invariants),
    )


@cache
def studies(entry):
    return [Study("regress" if entry == "groups" else entry, case) for case in covering(entry)]


def label(study):
    return "-".join(v for option, v in study.case.items() if v != DEFAULTS[option]) or "plain"


def speed(study):
    """The first models cover the most pairs, and exact values under the beta compile least."""
    if study.has_groups:
        return [pytest.mark.slow] + [pytest.mark.exhaustive] * (study is not WITH_GROUPS[-1])
    every = studies(study.entry)
    cheap = [each for each in every if each.case["family"] == "beta" and each.response == "exact"]
    quick, slow = SELECTION[study.entry]
    if study in cheap[:quick]:
        return []
    return [pytest.mark.slow] + [pytest.mark.exhaustive] * (study not in every[:slow])


def each_study_and_invariant(studies):
    return pytest.mark.parametrize(
        ("study", "invariant"),
        [
            pytest.param(
                study, invariant, id=f"{study.entry}-{label(study)}-{name}", marks=speed(study)
            )
            for study in studies
            for name, names in TOGETHER.items()
            if (invariant := combined(study, names)).change
        ],
    )


def read(study, keys=None):
    if study.in_float32:
        with jax.enable_x64(False):
            return read(study.but(in_float32=False), keys)
    if study.in_a_trace:
        return read_in_a_trace(study.but(in_a_trace=False), keys)
    figures = {key: f for key, f in figures_of(study).items() if keys is None or key in keys}
    if not study.stored:
        return {key: figure() for key, figure in figures.items()}
    with ThreadPoolExecutor(4) as pool:
        return dict(zip(figures, pool.map(lambda figure: figure(), figures.values()), strict=True))


def read_in_a_trace(study, keys):
    """All but the traceable figures come at once, and leave nothing in the caller's program."""
    found, traceable = {}, set(keys) & set(TRACEABLE)
    program = jax.make_jaxpr(lambda: found.update(read(study, set(keys) - traceable)))()
    assert not program.eqns
    return found | read(study, traceable)


plain_figures = lru_cache(1)(read)


def check(study, invariant):
    assert np.all(plain_figures(study).get("status", 0) <= jb.Status.SPIKE)
    expected = {k: v for k, v in plain_figures(study).items() if not invariant.exempt(study, k)}
    found, faults = read(study.but(**invariant.change), expected), []
    for key, true in expected.items():
        value = found[key]
        if isinstance(value, pd.Series):  # repeats share a row's leverage, and all have the rest
            value = value.groupby(level=0).agg("sum" if key.startswith("leverage") else "mean")
            assert list(value.index) == list(true.index), key
        is_rough = study.entry == "posterior" and key in OF_PARTICLES
        of_integral = 2e-3 if study.response == "exact" else 0.02  # by cubature, or by sampling
        least = 0.05 if is_rough else of_integral * (study.entry == "posterior")
        tolerance = max(1e-5, least)
        value, true = np.asarray(value, float), np.asarray(true, float)
        size = np.abs(true[np.isfinite(true)]).max(initial=0)
        close = value.shape == true.shape and np.isclose(
            value, true, tolerance, tolerance * size / 10 + 1e-12, equal_nan=True
        )
        if not np.all(close):
            worst = (value[~close][:3], true[~close][:3]) if np.ndim(close) else (value, true)
            faults.append("{} is {}, not {}".format(key, *worst))
    assert not faults, "\n".join(faults)
