"""The options, and sets of models that cover every pair of them. A new value is one more line."""

import itertools
import random

import numpyro.distributions as dist

# Each value has its settings, which study.py turns into a call. The first value is the default.
OPTIONS = {
    "response": {
        "exact": {},
        "rounded": {"resolution": 0.02},
        "interval": {},
        "counts": {"trials": "n"},
    },
    "ends": {
        "none": {},
        "constant": {"boundary": "inflate"},
        "modelled": {"boundary": "inflate", "zero": "{x}", "one": "{x}"},
        "ordered": {"boundary": "ordered"},
        "dropped": {"boundary": "drop"},
        "squeezed": {"boundary": "squeeze"},
    },
    "weights": {
        "none": {},
        "whole": {"weights": "copies"},
        "fractional": {"weights": "w"},
    },
    "offset": {
        "none": {},
        "column": {"offset": "o"},
    },
    "bounds": {
        "unit": {},
        "other": {"bounds": (-10, 40)},
    },
    "link": {
        "logit": {},
        "probit": {"link": "probit"},
        "cloglog": {"link": "cloglog"},
        "loglog": {"link": "loglog"},
        "cauchit": {"link": "cauchit"},
    },
    "target": {
        "mean": {},
        "mode": {"target": "mode"},
    },
    "fixed": {
        "none": {},
        "coefficient": {"fixed": {"z": 0.1}},
        "gamma": {"fixed": {"gamma": 0.4}},
    },
    "prior": {
        "auto": {},
        "none": {"prior": None},
    },
    "posterior's prior": {
        "default": {},
        "weak": {"prior": "weak"},
        "given": {
            "prior": {"mean": dist.Beta(2.0, 2.0), "concentration": dist.LogNormal(2.0, 1.0)}
        },
    },
    "family": {
        "beta": {"family": "beta"},
        "qbeta": {"family": "qbeta"},
        "sqbeta": {"family": "sqbeta"},
        "cbeta": {"family": "cbeta"},
        "scbeta": {"family": "scbeta"},
    },
    "term": {
        "hinge": {"term": "I(({u} - 1) * ({u} > 1))"},
        "scaled": {"term": "scale({u})"},
        "factor": {"term": "C({g})"},
        "logarithm": {"term": "np.log({u})"},
        "step": {"term": "I({u} > 1)"},
        "bins": {"term": "pd.cut({u}, [0, 0.7, 1.4, 99])"},
        "spline": {"term": "ns({u}, knots=[1.0])"},
    },
    "concentration": {
        "constant": {},
        "varying": {"concentration": "{x}"},
    },
    "sandwich": {
        "none": {},
        "plain": {"sandwich": {}},
        "sampled": {"sandwich": {"sampling_weights": True}},
        "clustered": {"sandwich": {"cluster": ["school"]}},
        "two-way": {"sandwich": {"cluster": ["school", "year"]}},
    },
    "groups": {
        "none": {},
        "intercept": {"groups": "(1 | {school})"},
        "slope": {"groups": "(1 + {x} | {school})"},
    },
}
DEFAULTS = {option: next(iter(values)) for option, values in OPTIONS.items()}

_ONE_SAMPLE = ["response", "ends", "weights", "bounds", "fixed", "prior", "family"]
_REGRESSION = [option for option in OPTIONS if option != "posterior's prior"]
TAKES = {
    "regress": [option for option in _REGRESSION if option != "groups"],
    "groups": _REGRESSION,  # a regression that has them
    "fit": _ONE_SAMPLE,
    "compare": _ONE_SAMPLE,
    "posterior": ["response", "ends", "weights", "bounds", "posterior's prior", "family"],
}


def is_allowed(entry, chosen):
    """Whether the package takes these values together. Options left out are at their defaults."""
    case = DEFAULTS | {"family": "scbeta"} | chosen
    has_covariates = case["ends"] in ("modelled", "ordered") or case["fixed"] == "coefficient"
    return not any(
        [
            case["ends"] != "none" and case["response"] in ("interval", "counts"),
            case["ends"] == "squeezed" and case["response"] == "rounded",
            case["response"] == "counts" and case["bounds"] != "unit",
            case["fixed"] == "gamma" and case["family"] == "beta",
            entry not in ("regress", "groups") and has_covariates,
            entry == "groups" and chosen.get("groups") == "none",
            entry == "groups" and case["sandwich"] in ("sampled", "two-way"),
            entry == "posterior" and case["response"] == "interval",
            entry == "compare" and case["response"] in ("interval", "counts"),
        ]
    )


def pairs_in(case):
    return set(itertools.combinations(sorted(case.items()), 2))


def all_pairs(entry):
    values = sorted((option, value) for option in TAKES[entry] for value in OPTIONS[option])
    pairs = itertools.combinations(values, 2)
    if entry == "groups":  # the plain regressions have the other pairs
        pairs = [(a, b) for a, b in pairs if "groups" in (a[0], b[0])]
    return {(a, b) for a, b in pairs if a[0] != b[0] and is_allowed(entry, dict([a, b]))}


def covering(entry):
    """Greedily: each case starts from a pair not yet covered, and adds what covers most."""
    generator, left, cases = random.Random(0), all_pairs(entry), []

    def grown(case):
        for option in generator.sample(TAKES[entry], len(TAKES[entry])):
            if option not in case:
                choices = [case | {option: value} for value in OPTIONS[option]]
                allowed = [choice for choice in choices if is_allowed(entry, choice)]
                case = max(allowed, key=lambda choice: len(pairs_in(choice) & left))
        return case

    while left:
        tries = [grown(dict(pair)) for pair in generator.choices(sorted(left), k=8)]
        cases.append(max(tries, key=lambda case: len(pairs_in(case) & left)))
        left -= pairs_in(cases[-1])
    return [{option: case[option] for option in TAKES[entry]} for case in cases]
