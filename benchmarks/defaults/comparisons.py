"""``compare``: its tests, its best fit on real columns, and coarse rounding, in a posterior too."""

from collections import defaultdict
from itertools import cycle, islice, product

import numpy as np

import jaxbeta as jb
from benchmarks.columns import other_columns, reference_columns
from benchmarks.defaults import REJECTS, REJECTS_IF_LARGE, Figure
from references import datasets, in_numpy

SHAPES = ((6, 8), (2, 5), (0.7, 3), (0.5, 0.5), (4.4, 18.7), (40, 60))
# α, β and γ. The first two are the paper's fits.
QUADRATICS = ((4.27, 25.5, 0.69), (15.5, 50.5, 0.1), (2, 3, 0.15), (0.8, 1.2, 0.8))
CUBIC_OF = {"qbeta": "cbeta", "sqbeta": "scbeta"}
# The shapes, the step, the grid's offset as a share of a step, and the sample's size.
ROUNDINGS = (
    ((6, 8), 0.1, 0, 250),
    ((6, 8), 0.05, 0, 250),
    ((1.5, 5), 1 / 7, 0, 50),
    ((0.7, 3), 0.05, 0.5, 250),
    ((6, 8), 0.02, 0, 2000),
)
MOST_LOSS, FEWEST_HELD, MOST_HELD = 0.05, 20, 400


def betas(size, count):
    generator = np.random.default_rng(size)
    return [generator.beta(*shapes, size) for shapes in islice(cycle(SHAPES), count)]


def quadratics(family, size, count):
    generator, x = np.random.default_rng(size), np.linspace(0, 1, 20_001)
    tails = [in_numpy.cdf(family, x, *parameters) for parameters in QUADRATICS]
    return [np.interp(generator.random(size), tail, x) for tail in islice(cycle(tails), count)]


def rounded(shapes, step, offset, size, count):
    x = np.random.default_rng([size, round(1 / step)]).beta(*shapes, (count, size))
    return ((np.round(x / step - offset) + offset) * step).clip(0, 1)


def rejections(comparisons):
    """By pair of families, whether each comparison rejects the smaller at 5%."""
    events = defaultdict(list)
    for comparison in comparisons:
        for pair, test in comparison.tests.items():
            events[pair].append(test.p_value <= 0.05)
    return events


def of_tests(comparisons, setting, is_large=False):
    for pair, events in rejections(comparisons).items():
        target = REJECTS_IF_LARGE if is_large else REJECTS
        yield Figure.share("compare: {} against {} rejects".format(*pair), setting, events, target)


def of_betas(size, count):
    comparisons, setting = list(map(jb.compare, betas(size, count))), f"{size} values of a beta"
    yield from of_tests(comparisons, setting, is_large=size == 250)
    is_beta = [comparison.best.family == "beta" for comparison in comparisons]
    yield Figure.share("compare: best is the beta", setting, is_beta, (0.9, 1))


def of_quadratics(family, size, count):
    families = family, CUBIC_OF[family]
    comparisons = (jb.compare(x, families) for x in quadratics(family, size, count))
    yield from of_tests(comparisons, f"{size} values of a {family}", is_large=size == 250)


def of_rounding(shapes, step, offset, size, count, posteriors):
    samples = rounded(shapes, step, offset, size, count)
    setting = f"{size} of Beta{shapes}, {'bins of' if offset else 'to'} {step:.2g}"
    yield from of_tests((jb.compare(x, ["beta", "cbeta", "scbeta"]) for x in samples), setting)
    for family in ("cbeta", "scbeta") if posteriors else ():
        factors = [
            jb.posterior(x, family).log_evidence - jb.posterior(x, "beta").log_evidence
            for x in samples[:posteriors]
        ]
        measure = f"posterior: Bayes factor over 10 for {family}"
        yield Figure.share(measure, setting, np.greater(factors, np.log(10)), REJECTS)


def of_power(count):
    samples = datasets.simulated((count, 250))
    events = rejections(jb.compare(x, ["beta", "cbeta"]) for x in samples)["cbeta", "beta"]
    setting = "250 values of the body-fat C-beta"
    yield Figure.share("compare: cbeta against beta rejects", setting, events, (0.8, 1))


def gains(x, size, splits):
    """The held-out scores of the best fit and of the default fit, each less the beta's."""
    generator, found = np.random.default_rng([size, len(x)]), []
    for _ in range(splits):
        train, test = np.split(generator.permutation(x)[: size + MOST_HELD], [size])
        fits = [jb.compare(train).best, jb.fit(train), jb.fit(train, "beta")]
        scores = [in_numpy.logpdf(fit.family, test, *fit.params.values()).mean() for fit in fits]
        found.append(np.subtract(scores[:2], scores[2]))
    return np.mean(found, axis=0)


def of_columns(columns, size, splits):
    long_enough = [x for x in columns if len(x) >= size + FEWEST_HELD]
    best, default = np.transpose([gains(x, size, splits) for x in long_enough])
    setting = f"{size} values of {len(long_enough)} real columns"
    # The worst of many short averages is mostly bad luck, so the worst three get more splits.
    loss = max(-gains(long_enough[index], size, 6 * splits)[0] for index in np.argsort(best)[:3])
    yield Figure("compare: best's worst loss to the beta", setting, loss, (-1, MOST_LOSS))
    yield Figure("compare: best's mean gain on the beta", setting, best.mean())
    yield Figure("fit: worst loss to the beta", setting, -default.min())
    yield Figure("fit: share of columns won", setting, np.mean(default > 0))


def figures(scale):
    def times(count):
        return max(1, round(count * scale))

    for size, count in {12: 120, 20: 120, 50: 180, 175: 180, 250: 1800}.items():
        yield from of_betas(size, times(count))
    for family, size in product(CUBIC_OF, (20, 175, 250)):
        yield from of_quadratics(family, size, times(300))
    yield from of_power(times(100))
    for index, rounding in enumerate(ROUNDINGS):
        yield from of_rounding(*rounding, times(40), posteriors=times(8) * (index < 2))
    columns = (reference_columns() | other_columns()).values()
    for size in (20, 50, 250):
        yield from of_columns(columns, size, times(4))
