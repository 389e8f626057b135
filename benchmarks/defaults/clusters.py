"""Tests and intervals under a sandwich, where the model leaves out effects that rows share."""

import numpy as np

import jaxbeta as jb
from benchmarks.defaults import REJECTS, REJECTS_IF_LARGE, Figure
from benchmarks.defaults.regressions import responses

TERMS = ("within", "between", "treated")


def clustered(generator, count, sizes=(8,), truth="beta", spread=0.3):
    """No term has an effect. The first varies within clusters, each of which has its own slope."""
    codes = np.repeat(np.arange(count), np.resize(sizes, count))
    level, slope, between = generator.normal(size=(3, count))
    within = generator.normal(size=len(codes))
    linear = spread * (level[codes] + 0.5 * slope[codes] * within)
    return {
        "y": responses(truth, linear, generator),
        "g": codes,
        "within": within,
        "between": between[codes],
        "treated": (codes % 2).astype(float),
    }


def rejections(repeats, count, *design, family="beta", seed=0):
    """At 5%: of a term within clusters, of one between them, and of the two at once."""
    generator, p_values = np.random.default_rng(seed), []
    for repeat in range(repeats):
        other = TERMS[1 + repeat % 2]
        frame = clustered(generator, count, *design)
        fit = jb.regress(f"y ~ within + {other}", frame, family).sandwich("g")
        own = fit.p_values
        p_values.append([own["within"], own[other], fit.wald_test("within", other).p_value])
    return np.transpose(p_values) < 0.05


def unclustered(repeats, rows, seed=0):
    """The spread grows with the covariate, which the model leaves out."""
    generator, p_values = np.random.default_rng(seed), []
    for _ in range(repeats):
        x = generator.normal(size=rows)
        y = generator.beta(*[10 * np.exp(-0.7 * x)] * 2)
        p_values.append(jb.regress("y ~ x", {"x": x, "y": y}, "beta").sandwich().p_values["x"])
    return np.less(p_values, 0.05)


def two_way(repeats, count, seed=0):
    generator, p_values = np.random.default_rng(seed), []
    first, second = np.indices((count, count)).reshape(2, -1)
    for _ in range(repeats):
        one, other = generator.normal(size=(2, 2, count))
        x, shared = one[:, first] + other[:, second]
        y = responses("beta", 0.15 * shared, generator)
        fit = jb.regress("y ~ x", {"x": x + generator.normal(size=len(x)), "y": y}, "beta")
        p_values.append(fit.sandwich([first, second]).p_values["x"])
    return np.less(p_values, 0.05)


def figures(scale):
    designs = {"of 8": ((8,),), "of 3 to 20": ((3, 6, 20, 9, 4),)}
    settings = [(count, size, "beta", "beta") for count in (5, 10, 20, 30) for size in designs]
    settings += [(5, "of 8", "scbeta", "scbeta hba1c"), (10, "of 8", "scbeta", "scbeta bodyfat")]
    for seed, (count, size, family, truth) in enumerate(settings):
        repeats = round(scale * (500 if family == "beta" else 200))
        events = rejections(repeats, count, *designs[size], truth, family=family, seed=seed)
        target = REJECTS_IF_LARGE if count >= 30 else REJECTS
        for test, each in zip(("within", "between", "joint"), events, strict=True):
            setting = f"{count} clusters {size}, {truth}"
            yield Figure.share(f"sandwich(cluster) rejects: {test}", setting, each, target)
    for rows, target in ((12, REJECTS), (20, REJECTS), (250, REJECTS_IF_LARGE)):
        events = unclustered(round(scale * 500), rows)
        yield Figure.share("sandwich() rejects", f"{rows} rows", events, target)
    for count in (5, 15):
        events = two_way(round(scale * 300), count)
        yield Figure.share("two-way sandwich rejects", f"{count} by {count}", events, REJECTS)
