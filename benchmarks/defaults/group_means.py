"""How often a summary says that random effects are correlated with a covariate."""

import numpy as np

import jaxbeta as jb
from benchmarks.defaults import Figure
from benchmarks.defaults.regressions import responses


def panel(generator, count, correlation, truth="beta"):
    """Only x may go with the effects. It and z each vary as much between groups as within."""
    codes = np.repeat(np.arange(count), np.resize([3, 5, 8], count))
    *usual, own = generator.normal(size=(3, count))
    x, z = np.array(usual)[:, codes] + generator.normal(size=(2, len(codes)))
    effects = 0.4 * (correlation * usual[0] + np.sqrt(1 - correlation**2) * own)
    return {"g": codes, "x": x, "z": z, "y": responses(truth, effects[codes] + x / 5, generator)}


def notes(repeats, count, correlation, truth="beta", seed=0):
    """For each summary, whether it names x, and whether z."""
    generator, found = np.random.default_rng(seed), []
    for _ in range(repeats):
        frame = panel(generator, count, correlation, truth)
        words = " ".join(jb.regress("y ~ x + z + (1 | g)", frame, "beta").summary().split())
        found.append([f"the mean of {name} within each g" in words for name in "xz"])
    return np.array(found)


def figures(scale):
    for count, truth in ((6, "beta"), (12, "scbeta bodyfat"), (30, "beta")):
        events = notes(round(scale * 400), count, 0, truth, seed=count).any(axis=1)
        setting = f"{count} groups, {truth}"
        yield Figure.share("names a group mean for no reason", setting, events, (0, 0.02))
    events = notes(round(scale * 200), 30, 0.8)[:, 0]
    yield Figure.share("names the right group mean", "30 groups, correlation 0.8", events, (0.5, 1))
