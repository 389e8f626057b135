"""Intervals and tests of regressions with random effects."""

import numpy as np

import jaxbeta as jb
from benchmarks.defaults.regressions import (
    LEVEL,
    SLOPE,
    TRUTHS,
    holds,
    intercept,
    recorded,
    rejects,
    responses,
    shares,
)

SD = "sd[Intercept | g]"


def grouped(generator, count, sizes, truth, sd, slope_sd=0):
    """x varies within groups and has an effect. So does z, which has none, and nor has w."""
    codes = np.repeat(np.arange(count), np.resize(sizes, count))
    (levels, slopes, w), (x, z) = (
        generator.normal(size=(3, count)),
        generator.normal(size=(2, len(codes))),
    )
    linear = sd * levels[codes] + (SLOPE + slope_sd * slopes[codes]) * x
    frame = {"g": codes, "x": x, "z": z, "w": w[codes], "y": responses(truth, linear, generator)}
    return frame, sd * levels


def trial(
    generator,
    count,
    sizes=(5,),
    truth="beta",
    family="beta",
    kind="exact",
    sd=0.3,
    slope_sd=0,
    profiles=False,
):
    frame, effects = grouped(generator, count, sizes, truth, sd, slope_sd)
    frame, formula, options = recorded(kind, frame, generator)
    term = "(1 + x | g)" if slope_sd else "(1 | g)"
    fit, smaller = (
        jb.regress(formula.format(f"{terms} + {term}"), frame, family, **options)
        for terms in ("x + z + w", "x + z")
    )
    ends, found = fit.confint(method=None if profiles else "wald"), fit.group_effects()
    found = found.xs("Intercept", level=1) if slope_sd else found
    own = {"x": [0], "z": [0], "w": frame["w"][:1], "g": [0]}
    chosen = generator.integers(count)
    events = {
        "slope within groups rejects": rejects(fit.p_values["z"]),
        "slope between groups rejects": rejects(fit.p_values["w"]),
        "wald_test rejects": rejects(fit.wald_test("z", "w").p_value),
        "lr_test rejects": rejects(fit.lr_test(smaller).p_value),
        "coefficient is covered": [
            holds(ends["Intercept"], intercept(truth)),
            holds(ends["x"], SLOPE),
        ],
        "group's effect is covered": holds(found[["low", "high"]].to_numpy().T, effects)[
            chosen :: count // 3
        ][:3],
        "group's link is covered": holds(
            fit.predict_interval(own, "link"), intercept(truth) + effects[0]
        ),
    }
    if profiles:
        events["deviation is covered"] = holds(ends[SD], sd)
    if truth == family == "beta":
        events["concentration is covered"] = holds(ends[LEVEL], np.log(sum(TRUTHS[truth][1][:2])))
    return events


def added_effect(
    generator, count, sizes=(5,), truth="beta", family="beta", kind="exact", slope=False
):
    """The test of an intercept, or of a slope beside one, that the groups do not have."""
    frame, _ = grouped(generator, count, sizes, truth, 0.3 * slope)
    frame, formula, options = recorded(kind, frame, generator)
    terms = ("+ (1 | g)", "+ (1 + x | g)") if slope else ("", "+ (1 | g)")
    smaller, fit = (
        jb.regress(formula.format(f"x + w {t}"), frame, family, **options) for t in terms
    )
    return {"lr_test of an added effect rejects": rejects(fit.lr_test(smaller).p_value)}


def figures(scale):
    settings = [
        (500, 6, {}),
        (500, 8, {"sizes": (3, 6, 20, 9)}),
        (500, 30, {}),
        (200, 6, {"profiles": True}),
        (200, 8, {"kind": "counts"}),
        (200, 8, {"slope_sd": 0.2}),
        (100, 6, {"family": "scbeta"}),
        (100, 6, {"family": "scbeta", "truth": "scbeta hba1c"}),
    ]
    studies = [(trial, *setting) for setting in settings]
    studies += [(added_effect, 1000, count, {}) for count in (6, 30)]
    studies += [(added_effect, 200, 8, {"slope": True})]
    for seed, (study, repeats, count, options) in enumerate(studies):
        setting = ", ".join(
            [f"{count} groups", *(f"{name}={value}" for name, value in options.items())]
        )
        options = options | {"is_large": count >= 30, "seed": seed}
        yield from shares(study, round(scale * repeats), setting, count, **options)
