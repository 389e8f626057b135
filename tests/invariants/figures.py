"""Every public figure of a result, in the terms of the plain study. A new figure is one more line.

A key is the member's name, then any detail after a colon. Some details say how the figure behaves:
"seeded" ones depend on draws, and "by row" ones are pandas Series with the frame's labels.
"""

import re

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

NOTES = [
    "cliff",
    "needle",
    "edge",
    "weak",
    "distinct",
    "score test",
    "binomial",
    "Student",
    "Mundlak",
]
LEVELS = np.array([0.1, 0.6])


class Reader:
    """Turns what one result says into what the plain study's would."""

    def __init__(self, study, result):
        self.study, self.result = study, result
        matrix, self.constant = study.plain_parameters(result.params)
        self.sources, self.factors = abs(matrix).argmax(axis=1), matrix.sum(axis=1)
        self.levels = 1 - LEVELS if study.mirrored else LEVELS

    def ordered(self, by_name):
        values = np.array([np.asarray(value, float) for value in by_name.values()])
        return values[self.sources[: len(values)]].T

    def values(self, by_name):
        return self.ordered(by_name) * self.factors + self.constant

    def errors(self, by_name):
        return self.ordered(by_name) * abs(self.factors)

    def intervals(self, by_name):
        return np.sort(self.values(by_name), axis=0)

    def cov(self):
        return self.result.cov[np.ix_(self.sources, self.sources)] * np.outer(*[self.factors] * 2)

    def table(self, frame):
        ends = self.intervals(
            dict(zip(frame.index, frame[["low", "high"]].to_numpy(), strict=True))
        )
        return np.vstack([self.values(dict(frame.estimate)), self.errors(dict(frame.stderr)), ends])

    def densities_in(self, table, weights):
        """The weight of the rows whose likelihood is a density, and so has units."""
        study = self.study
        y, lower, upper = (table[study.name(name)] for name in ("y", "lo", "hi"))
        if study.response != "exact":
            return np.sum(weights * (lower == upper)) * (study.response == "interval")
        is_inside = (y > study.bounds[0]) & (y < study.bounds[1])
        return np.sum(weights * (is_inside | (study.case["ends"] == "squeezed") & y.notna()))

    def log_likelihood(self, value, factor=1):
        frame = self.study.frame[~self.study.frame.index.str.endswith("again")]
        return value + factor * self.densities_in(frame, frame.weight) * np.log(self.study.width)

    def score(self, value):
        new = self.study.new
        densities = self.densities_in(new, 1)
        share = densities > 0 if self.study.case["ends"] == "dropped" else densities / len(new)
        return value + share * np.log(self.study.width)

    def distribution(self, law):
        """A few numbers that compile little."""
        density = np.exp(law.log_prob(self.study.outward(np.array([[0.3], [0.5]]))))
        return np.r_[np.ravel(self.study.inward(law.mean)), np.ravel(density) * self.study.width]

    def by_row(self, values):
        frame, kept = self.study.frame, getattr(self.result, "kept", slice(None))
        values = pd.Series(values, frame.index[kept])
        return values[~values.index.str.endswith("again")].sort_index()

    def curve(self, figure):
        """The last density drawn, and where."""
        x, density = figure.axes[0].lines[-1].get_data()
        return np.array([self.study.inward(x), density * self.study.width])[:, :: self.study.sign]


def axes(count):
    return Figure().subplots(1, count)


def notes(result):
    text = " ".join(result.summary().split())
    return [note in text for note in NOTES]


def shared(study, result):
    read = Reader(study, result)
    return read, {
        "params": lambda: read.values(result.params),
        "n": lambda: result.n,
        "n_omitted": lambda: result.n_omitted - study.n_incomplete,
        "status": lambda: result.status,
        "converged": lambda: result.converged,
        "family": lambda: result.family == study.settings["family"],
        "prior": lambda: [result.prior is None, result.prior == "weak"],
        "summary": lambda: notes(result),
    }


def estimated(study, fit, read):
    is_quick = study.settings["family"] == "beta"
    has_sandwich = "sandwich" in study.settings
    figures = {
        "stderr": lambda: read.errors(fit.stderr),
        "cov": read.cov,
        "newton_took_over": lambda: fit.newton_took_over,
        "log_likelihood": lambda: read.log_likelihood(fit.log_likelihood),
        "aic": lambda: read.log_likelihood(fit.aic, -2),
        "bic": lambda: read.log_likelihood(fit.bic, -2),
        "n_parameters": lambda: fit.n_parameters,
        "fixed": lambda: len(fit.fixed),
        "confint: wald": lambda: read.intervals(fit.confint(0.9, method="wald")),
    }
    if is_quick or has_sandwich or study.response == "exact":
        figures["to_pandas"] = lambda: read.table(fit.to_pandas())  # with the default intervals
    if is_quick and not has_sandwich:
        figures["confint: profile"] = lambda: read.intervals(fit.confint(method="profile"))
        figures["confint: seeded"] = lambda: read.intervals(
            fit.confint(0.5, method="bootstrap", draws=5)
        )
    return figures


def scored(study):
    new = {name: study.new[study.name(name)] for name in ("y", "lo", "hi", "k", "n")}
    return {
        "interval": {"x": new["lo"], "upper": new["hi"]},
        "counts": {"x": new["k"], "trials": new["n"]},
    }.get(study.response, {"x": new["y"]})


def of_fit(study, fit):
    read, figures = shared(study, fit)
    figures |= estimated(study, fit, read) | {
        "distribution": lambda: read.distribution(fit.distribution),
        "score": lambda: read.score(fit.score(**scored(study))),
        "init_strategy": lambda: read.values(
            {name: fit.init_strategy().keywords["values"][name] for name in fit.params}
        ),
        "plot: seeded" if study.response == "counts" else "plot": lambda: read.curve(
            fit.plot(axes(1))
        ),
    }
    return figures | of_units(study, fit, read)


def of_units(study, result, read):
    figures = {
        "shrunken: by row": lambda: read.by_row(study.inward(result.shrunken)),
        "shrunken_quantile: by row": lambda: read.by_row(
            study.inward(result.shrunken_quantile(read.levels[0]))
        ),
    }
    return figures if study.response == "counts" else {}


def of_comparison(study, comparison):
    reads = [Reader(study, fit) for fit in comparison.fits.values()]
    units = np.log(study.width) * (study.response == "exact")
    figures = {
        "fits": lambda: np.concatenate([read.values(read.result.params) for read in reads]),
        "best": lambda: reads[0].log_likelihood(comparison.best.aic, -2),
        "tests": lambda: list(comparison.tests.values()),
        "cross_validate: seeded": lambda: np.add(
            list(comparison.cross_validate(3).values()), [units, 0, 0, 0]
        ),
        "summary": lambda: notes(comparison),
        "plot": lambda: reads[0].curve(comparison.plot(axes(1))),
    }
    if study.response == "exact" or study.settings["family"] == "sqbeta":
        figures["tests_by_bootstrap: seeded"] = lambda: list(
            comparison.tests_by_bootstrap(19).values()
        )
    return figures


def of_posterior(study, posterior):
    read, figures = shared(study, posterior)
    figures |= of_units(study, posterior, read)
    return figures | {
        "log_evidence": lambda: read.log_likelihood(posterior.log_evidence),
        "error": lambda: posterior.error < (0.01 if study.response == "exact" else 0.04),
        "interval": lambda: read.intervals(posterior.interval(0.8)),
        "interval: of": lambda: np.sort(
            study.inward(posterior.interval(0.8, of=lambda law: law.mean))
        ),
        "to_pandas": lambda: read.intervals(dict(posterior.to_pandas(0.8)[["low", "high"]].T)),
        "score": lambda: read.score(posterior.score(**scored(study))),
        "distribution": lambda: read.distribution(posterior.distribution),
        "simplified": lambda: read.distribution(posterior.simplified()),
        "sample": lambda: read.values(posterior.sample(jax.random.key(0), 20_000)).mean(axis=0),
        "plot": lambda: read.curve(posterior.plot(axes(1))),
    }


def of_regression(study, fit):
    read, figures = shared(study, fit)
    new, width, sign = study.new, study.width, study.sign
    smaller = study.regression(with_term=False)
    zero, one = ("zero", "one")[::sign]
    kinds = {
        "mean": ({}, study.inward),
        "mode": ({"kind": "mode"}, study.inward),
        "quantile": ({"kind": "quantile", "q": read.levels}, study.inward),
        "variance": ({"kind": "variance"}, lambda values: np.divide(values, width**2)),
        "link": ({"kind": "link"}, lambda values: np.multiply(sign, values)),
        "concentration": ({"kind": "concentration"}, np.asarray),
        "zero": ({"kind": zero}, np.asarray),
        "one": ({"kind": one}, np.asarray),
    }
    for kind, (options, back) in kinds.items():
        figures[f"predict: {kind}"] = lambda o=options, back=back: back(fit.predict(new, **o))
        figures[f"predict_interval: {kind}"] = lambda o=options, back=back: np.sort(
            back(fit.predict_interval(new, **o)), axis=0
        )

    def effects(*frame):
        found = fit.marginal_effects(*frame)
        units = (
            np.where(found.index.isin([study.name("x"), study.name("u")]), study.covariate_unit, 1)
            / width
        )
        ends = np.sort(sign * found[["low", "high"]].to_numpy().T, axis=0)
        scaled = np.vstack([sign * found.estimate, found.stderr, ends]) * units
        return np.vstack([scaled, found.p_value])

    def of_groups():
        if not study.has_groups:
            return []
        found = fit.group_effects(0.9)
        of_x = found.index.get_level_values(-1) == study.name("x")
        ends = np.sort(sign * found[["low", "high"]].to_numpy().T, axis=0)
        scaled = np.vstack([sign * found.estimate, found.stderr, ends])
        return scaled * np.where(of_x, study.covariate_unit, 1)

    def effect_curve():
        x, mean = fit.plot_effect(study.name("x"), ax=axes(1)).axes[0].lines[0].get_data()
        return (x - study.origin) / study.covariate_unit, study.inward(mean)

    is_slope = [not re.search("Intercept|cutpoint", name) for name in fit.params]
    is_random = study.response != "exact" or study.case["ends"] in (
        "constant",
        "modelled",
        "ordered",
    )
    figures |= estimated(study, fit, read) | {
        "formula": lambda: study.term in fit.formula,
        "params: slopes": lambda: read.values(fit.params)[is_slope],
        "stderr: slopes": lambda: read.errors(fit.stderr)[is_slope],
        "sandwich: slopes": lambda: read.errors(fit.sandwich().stderr)[is_slope],
        "kept: by row": lambda: read.by_row(1),
        "z_values": lambda: read.ordered(fit.z_values) * np.sign(read.factors[: len(fit.z_values)]),
        "p_values": lambda: read.ordered(fit.p_values),
        "sandwich": lambda: read.errors(fit.sandwich().stderr),
        "wald_test": lambda: fit.wald_test(study.term, study.name("x")),
        "lr_test": lambda: fit.lr_test(smaller),
        "predict: by row": lambda: read.by_row(study.inward(fit.predict())),
        "marginal_effects": effects,
        "marginal_effects: new": lambda: effects(new),
        "group_effects": of_groups,
        "plot_effect": effect_curve,
        "score": lambda: read.score(fit.score(new)),
        "pseudo_r2": lambda: fit.pseudo_r2,
        f"residuals: {'seeded, ' * is_random}by row": lambda: read.by_row(sign * fit.residuals()),
        "residuals: pearson, by row": lambda: read.by_row(sign * fit.residuals("pearson")),
        "residuals: response, by row": lambda: read.by_row(
            sign * fit.residuals("response") / width
        ),
        "leverage: by row": lambda: read.by_row(fit.leverage),
        "cooks_distance: by row": lambda: read.by_row(fit.cooks_distance),
    }
    if study.settings["family"] == "beta":
        figures["plot"] = lambda: np.sort(
            study.inward(fit.plot(axes(3)).axes[2].dataLim.get_points()), axis=0
        )
        figures["lr_test: seeded"] = lambda: fit.lr_test(smaller, "bootstrap", draws=19)
    return figures


def figures_of(study):
    """Functions by key."""
    readers = {
        "regress": of_regression,
        "fit": of_fit,
        "compare": of_comparison,
        "posterior": of_posterior,
    }
    return readers[study.entry](study, study.result)
