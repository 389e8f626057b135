"""One model and its data, written down in any of the ways that must not change what it says."""

import dataclasses
import pickle
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

import jaxbeta as jb
from references import in_numpy
from tests.invariants.cases import OPTIONS

ODD_NAMES = {
    **{"y": "weights", "lo": "a~b", "hi": "a|b", "k": "class", "n": "0", "w": "w (kg)", "o": "np"},
    **{
        "x": "CD4+",
        "u": "CD4-",
        "z": "$z_$",
        "g": "C",
        "school": "it's",
        "year": "",
        "copies": "I",
    },
}
MIRRORED_LINKS = {"cloglog": "loglog", "loglog": "cloglog"}


def simulated(rows, seed, spread=0.0):
    generator = np.random.default_rng(seed)
    x, z, o = generator.normal(size=(3, rows)) * [[1], [1], [0.1]]
    u, g = np.exp(generator.uniform(-1, 1, rows)), generator.choice(list("abc"), rows)
    school, (level, slope) = np.arange(rows) % 16, np.random.default_rng(2).normal(size=(2, 16))
    linear = 0.4 * x + 0.1 * z + 0.3 * np.log(u) + 0.2 * (g == "b") + o - 0.3
    mean = special.expit(linear + spread * (level[school] + 0.7 * slope[school] * x))
    y = in_numpy.forward(generator.beta(14 * mean, 14 * (1 - mean)), 0.35, 0.5)
    latent, n = 0.6 * x + generator.logistic(size=rows), generator.integers(20, 60, rows)
    columns = {
        **{"y": y, "x": x, "z": z, "o": o, "u": u, "g": g, "n": n, "k": generator.binomial(n, y)},
        "end": np.select([latent < -2, latent > 2], [0, 1], np.nan),
        "copies": generator.integers(1, 4, rows),
        "w": generator.uniform(0.6, 1.4, rows),
        "school": generator.integers(0, 16, rows),
        "year": generator.integers(0, 30, rows),
    }
    columns |= {"school": school} if spread else {}
    return pd.DataFrame(columns, index=[f"row {i:03}" for i in range(rows)])


DATA, NEW = simulated(90, 0), simulated(12, 1)
GROUPED, NEW_GROUPED = simulated(90, 0, spread=0.5), simulated(12, 1, spread=0.5)
NEW_GROUPED.loc[::3, "school"] += 100  # which were not fitted


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    entry: str
    case: dict
    shuffled: bool = False
    renamed: bool = False  # with unused columns that have gaps
    incomplete: bool = False
    idle: bool = False  # with rows of no weight, or of no trials
    large_labels: bool = False
    repeated: bool = False  # in place of whole weights
    weight: float = 1.0
    units: tuple[float, float] = (0.0, 1.0)  # the response's shift and factor
    covariate_unit: float = 1.0
    origin: float = 0.0  # that of the covariate x
    mirrored: bool = False
    as_column: bool = False
    stored: bool = False
    in_a_trace: bool = False
    in_float32: bool = False  # JAX, and not the data
    optimizer: object = None

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    @cached_property
    def settings(self):
        chosen = (OPTIONS[option][value] for option, value in self.case.items())
        return {key: value for setting in chosen for key, value in setting.items()}

    @property
    def response(self):
        return self.case.get("response", "exact")

    @property
    def has_groups(self):
        return "groups" in self.settings

    @property
    def bounds(self):
        shift, factor = self.units
        return tuple(shift + factor * end for end in self.settings.get("bounds", (0, 1)))

    @property
    def width(self):
        return self.bounds[1] - self.bounds[0]

    @property
    def sign(self):
        return -1 if self.mirrored else 1

    def name(self, column):
        return ODD_NAMES.get(column, column) if self.renamed else column

    def written(self, text):
        """A template such as "np.log({u})", in this study's names and units."""
        names = {c: f"`{self.name(c)}`" if self.renamed else c for c in ODD_NAMES}
        if self.covariate_unit != 1:
            names["u"] = f"({names['u']} / {self.covariate_unit})"
        return text.format(**names)

    def outward(self, unit):
        unit = 1 - unit if self.mirrored else unit
        return np.where(unit == 1, self.bounds[1], self.bounds[0] + self.width * unit)

    def inward(self, values):
        """Back on the unit scale of the plain study."""
        unit = (np.asarray(values, float) - self.bounds[0]) / self.width
        return 1 - unit if self.mirrored else unit

    def table(self, data):
        """These rows as this study records them."""
        y = data.y.to_numpy()
        if step := self.settings.get("resolution"):
            y = (np.round(y / step) * step).clip(step, 1 - step)
        if self.case["ends"] == "squeezed":  # many would make the sample U-shaped
            y = np.where(data.index.isin(["row 020", "row 021"]), y.round(), y)
        elif "boundary" in self.settings:
            y = np.where(data.end.isna(), y, data.end)
        is_exact = (y > 0.25) & (y < 0.6)
        lower = np.where(is_exact, y, np.where(y < 0.5, 0, np.floor(10 * y) / 10))
        upper = np.where(is_exact, y, np.where(y < 0.5, 0.25, np.ceil(10 * y) / 10))
        lower, upper = (self.outward(end) for end in (lower, upper)[:: self.sign])
        table = data.assign(y=self.outward(y), lo=lower, hi=upper, o=self.sign * data.o)
        table["k"] = data.n - data.k if self.mirrored else data.k
        table["column"] = self._as_column(data)
        table[["x", "u"]] *= self.covariate_unit
        table["x"] += self.origin
        return table.drop(columns="end")

    def _as_column(self, data):
        scope = {"np": np, "pd": pd, "I": lambda values: values, "C": lambda values: values}
        term = self.settings.get("term", "0").format(u="u", g="g")
        return np.nan if term.startswith(("ns", "scale")) else eval(term, scope, dict(data))

    def _named(self, table):
        if self.large_labels:
            table = table.assign(
                **{c: table[c].astype("Int64") + 2**60 for c in ("school", "year")}
            )
        if not self.renamed:
            return table
        unused = dict.fromkeys(["knots", "pd", "log", "ns", "interval"], np.nan)
        return table.rename(columns=ODD_NAMES).assign(**unused)

    @cached_property
    def new(self):
        return self._named(self.table(NEW_GROUPED if self.has_groups else NEW))

    @cached_property
    def frame(self):
        table = self.table(GROUPED if self.has_groups else DATA)
        table["weight"] = self.weight * table.get(self.settings.get("weights"), 1)
        if self.repeated:
            table = table.loc[table.index.repeat(table.copies)].assign(weight=1)
        if self.incomplete:
            holed = table[:4].rename(index=lambda label: f"{label} again")
            holed = holed.assign(x=[0, np.nan, 1e6, 0], g="other", school=np.nan)
            holed.loc[holed.index[2], ["y", "lo", "k"]] = np.nan
            holed.loc[holed.index[3], "weight"] = np.nan
            table = pd.concat([holed[4 - self.n_incomplete :], table])
        if self.idle:
            idle = table[-3:].rename(index=lambda label: f"{label} idle again")
            idle = idle.assign(x=[np.nan, 1e6, 0], u=50.0, g="unseen", school=99, year=99, weight=0)
            if self.response == "counts":
                idle = idle.assign(k=0, n=[0, 0, 7], weight=[1, 1, 0])
            table = pd.concat([table, idle])
        return self._named(table.sample(frac=1, random_state=0) if self.shuffled else table)

    @property
    def n_incomplete(self):
        return self.incomplete * (2 + (self.entry == "regress") + self.has_groups)

    def column(self, name):
        """Beside the frame it comes in its first order, to be matched by its labels."""
        values = self.frame[self.name(name)]
        return values.sort_index() if self.shuffled and not self.repeated else values

    @cached_property
    def options(self):
        """What all the entry points take."""
        options = {k: v for k, v in self.settings.items() if k in ("boundary", "prior")}
        if self.bounds != (0, 1):
            options["bounds"] = self.bounds
        if "resolution" in self.settings:
            options["resolution"] = self.width * self.settings["resolution"]
        if self.incomplete:
            options["nan_policy"] = "omit"
        if self.optimizer:
            options["optimizer"] = self.optimizer
        if self.incomplete or not (self.frame.weight == 1).all():
            options["weights"] = self.column("weight")
        for name, value in self.settings.get("fixed", {}).items():
            mirror = 1 - value if name == "gamma" else -value
            options["fixed"] = {self.name(name): mirror if self.mirrored else value}
        return options

    @cached_property
    def result(self):
        return self.regression() if self.entry == "regress" else self._kept(self._one_sample())

    def _kept(self, result):
        return pickle.loads(pickle.dumps(result)) if self.stored else result

    def _one_sample(self):
        family, frame, name = self.settings["family"], self.frame, self.name
        if self.response == "interval":
            return jb.fit_intervals(frame[name("lo")], self.column("hi"), family, **self.options)
        if self.response == "counts":
            of_counts = getattr(jb, f"{self.entry}_counts")
            return of_counts(frame[name("k")], self.column("n"), family, **self.options)
        family = sorted({"beta", family}) if self.entry == "compare" else family
        return getattr(jb, self.entry)(frame[name("y")], family, **self.options)

    @property
    def term(self):
        return "column" if self.as_column else self.written(self.settings["term"])

    def regression(self, with_term=True, frame=None):
        settings, frame = self.settings, self.frame if frame is None else frame
        left = {"interval": "interval({lo}, {hi})", "counts": "{k}"}.get(self.response, "{y}")
        formula = self.written(left + " ~ {x} + {z}") + f" + {self.term}" * with_term
        formula += self.written(f" + {settings['groups']}") if self.has_groups else ""
        formula += self.written(f" | {settings.get('concentration', 1)}")
        link = settings.get("link", "logit")
        options = {
            "link": MIRRORED_LINKS.get(link, link) if self.mirrored else link,
            **{key: settings[key] for key in ("family", "target") if key in settings},
            **{key: self.name(settings[key]) for key in ("offset", "trials") if key in settings},
            **{key: self.written(settings[key]) for key in ("zero", "one") if key in settings},
            **self.options,
        }
        if "weights" in options and frame is not self.frame:
            options["weights"] = "weight"
        fit = self._kept(jb.regress(formula, frame, **options))
        if "sandwich" not in settings:
            return fit
        sandwich = dict(settings["sandwich"])
        if "cluster" in sandwich:  # shuffled, and so to be matched by label
            clusters = self.frame[[self.name(name) for name in sandwich["cluster"]]]
            sandwich["cluster"] = clusters if self.repeated else clusters[::-1]
        return self._kept(fit.sandwich(**sandwich))

    def plain_parameters(self, names):
        """The matrix and the constant that turn these parameters into the plain study's."""
        names, other_end = list(names), {"zero": "one", "one": "zero"}
        matrix, constant = np.zeros((len(names), len(names))), np.zeros(len(names))
        for row, name in enumerate(names):
            title, _, rest = name.partition("[")
            source, factor = name, self.covariate_unit if self.name("x") in (name, rest[:-1]) else 1
            if title in ("sd", "cor"):
                factor = self.covariate_unit if name.startswith(f"sd[{self.name('x')} |") else 1
            elif self.mirrored and title in other_end:
                source = name.replace(title, other_end[title], 1)
            elif self.mirrored and title == "cutpoint":
                source, factor = f"cutpoint[{other_end[rest[:-1]]}]", -1
            elif self.mirrored and name in ("alpha", "beta"):
                source = "beta" if name == "alpha" else "alpha"
            elif self.mirrored and title not in ("log_concentration", "delta"):
                factor, constant[row] = -1, name == "gamma"
            matrix[row, names.index(source)] = factor
        return matrix, constant
