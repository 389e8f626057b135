"""The result of ``regress``."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy import special

from jaxbeta.inputs.options import check_choice
from jaxbeta.likelihoods.covariates import Rows
from jaxbeta.messages import Text, table
from jaxbeta.results import uncertainty
from jaxbeta.results.prediction import Predictor
from jaxbeta.results.reports import Criteria, LikelihoodRatio, notes
from jaxbeta.search.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS = ("mean", "mode", "variance", "quantile", "concentration", "link", "distribution")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Regression(Criteria):
    """A fitted regression.

    Attributes:
        params: the coefficients by name; then those of the second part, as
            "log_concentration[name]"; then "gamma", "delta", "zero" and "one", where they apply.
        cov: their covariance, in that order, from the observed information.
    """

    formula: str
    params: dict[str, float]
    cov: np.ndarray
    log_likelihood: float
    n: float
    status: Status
    _predictor: Predictor
    _rows: Rows
    _weights: np.ndarray
    _is_sandwich: bool = False

    @classmethod
    def _of(
        cls, formula: str, predictor: Predictor, rows: Rows, weights: np.ndarray
    ) -> "Regression":
        found, (location, concentration) = predictor.found, predictor.parts
        shared = predictor.model.family.parameters[2:]
        # A covariate may not hide one of the model's own parameters.
        own = shared + (("zero", "one") if predictor.scale.masses else ())
        names = [f"`{name}`" if name in own else name for name in location.names]
        names += [f"log_concentration[{name}]" for name in concentration.names] + list(shared)
        estimates = dict(zip(names, np.hstack(found[:4]).tolist(), strict=False))
        inside = float(weights[(rows.y > 0) & (rows.rest > 0)].sum())
        cov = np.asarray(found.cov)[: len(names), : len(names)]
        extended = predictor.scale.extend(estimates, cov, float(found.log_likelihood), inside)
        return cls(formula, *extended, Status(int(found.status)), predictor, rows, weights)

    @property
    def family(self) -> str:
        return self._predictor.model.family.name

    @property
    def _coefficients(self) -> int:
        return sum(len(part.names) for part in self._predictor.parts)

    @property
    def n_parameters(self) -> int:
        return (
            self._coefficients
            + self._predictor.model.family.degree
            - 1
            + self._predictor.scale.mass_parameters
        )

    @property
    def n_omitted(self) -> int:
        """How many rows ``nan_policy="omit"`` and ``boundary="drop"`` left out."""
        return self._predictor.scale.omitted

    @property
    def stderr(self) -> dict[str, float]:
        return dict(zip(self.params, np.sqrt(np.diag(self.cov)).tolist(), strict=True))

    @property
    def z_values(self) -> dict[str, float]:
        """Each coefficient over its standard error. γ, δ and the masses have no null value of 0."""
        return {
            name: self.params[name] / error
            for name, error in list(self.stderr.items())[: self._coefficients]
        }

    @property
    def p_values(self) -> dict[str, float]:
        return {name: 2 * float(special.ndtr(-abs(z))) for name, z in self.z_values.items()}

    def sandwich(self) -> "Regression":
        """The same fit with sandwich (HC0) standard errors, z values and intervals."""
        robust = self._predictor.sandwich_cov(self._rows, self._weights)
        size = self._coefficients + self._predictor.model.family.degree - 1
        cov = self.cov.copy()
        cov[:size, :size] = robust[:size, :size]
        return dataclasses.replace(self, cov=cov, _is_sandwich=True)

    def confint(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Wald intervals. For γ and δ they are a rough guide; test those with ``lr_test``."""
        return uncertainty.wald(
            self.params, self.stderr, level, tuple(self.params)[self._coefficients :]
        )

    def lr_test(self, other: "Regression") -> LikelihoodRatio:
        """The likelihood-ratio test between two nested fits, given in either order."""
        smaller, larger = sorted((self, other), key=lambda fit: fit.n_parameters)
        if reason := _why_not_nested(larger, smaller):
            raise ValueError(f"The two fits are not nested: {reason}.")
        return LikelihoodRatio.between(larger, smaller)

    def predict(
        self, frame: Any = None, kind: str = "mean", *, q: Any = None, offset: Any = None
    ) -> Any:
        """Predictions on the response's own scale, for new data or else for the rows fitted.

        Args:
            frame: a data frame or a mapping of columns.
            kind: "mean", "mode", "variance", "quantile", "concentration", "link" (the linear
                predictor) or "distribution". All but the last give NumPy arrays.
            q: for quantiles, a probability, or several to give one column each.
            offset: for new data, if the fit's offset was not a named column.
        """
        check_choice("kind", kind, _KINDS)
        if (kind == "quantile") != (q is not None) or not (
            q is None or np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1))
        ):
            raise ValueError(
                'Pass kind="quantile" together with probabilities in [0, 1], such as q=[0.05, '
                "0.95]."
            )
        if frame is None and offset is not None:
            raise ValueError("offset is for new data. Pass the frame as well.")
        covariates = self._rows[2:] if frame is None else self._predictor.covariates(frame, offset)
        linear = self._predictor.linear(*covariates)
        if kind in ("link", "concentration"):
            return linear[0] if kind == "link" else np.exp(linear[1])
        distribution = self._predictor.distribution(linear, self.params)
        if kind == "distribution":
            return distribution
        with jax.enable_x64(True):
            if kind == "quantile":
                return np.moveaxis(
                    np.asarray(distribution.icdf(np.asarray(q, float)[..., None])), -1, 0
                )
            # The mode that is regressed is that of the values between any point masses.
            continuous = kind == "mode" and self._predictor.scale.masses
            return np.asarray(getattr(distribution.base_dist if continuous else distribution, kind))

    def residuals(self, seed: int = 0) -> np.ndarray:
        """Quantile residuals Φ⁻¹(F(y)) (Dunn and Smyth): standard normal if the model holds.

        A value on a point mass is placed at random within its jump, by the ``seed``.
        """
        low, high = self._predictor.scale.bounds
        y, rest = np.asarray(self._rows.y), np.asarray(self._rows.rest)
        values, distribution = (
            np.where(rest == 0, high, low + (high - low) * y),
            self.predict(kind="distribution"),
        )
        with jax.enable_x64(True):
            below, above = (
                np.asarray(distribution.log_cdf(values)),
                np.asarray(distribution.log_sf(values)),
            )
        if self._predictor.scale.masses:
            jitter = np.log1p(-np.random.default_rng(seed).random(len(y)))
            with np.errstate(divide="ignore"):
                above = np.where(
                    rest == 0, np.log(self.params["one"]) + jitter, np.where(y == 0, 0, above)
                )
            below = np.where(y == 0, below + jitter, below)
        return np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above))

    def summary(self) -> str:
        """The coefficient tables as text."""
        model, (location, concentration) = self._predictor.model, self._predictor.parts
        stderr, z, p = self.stderr, self.z_values, self.p_values
        labels = location.names + concentration.names
        rows = [
            (label, self.params[n], stderr[n], f"{z[n]:.2f}", f"{p[n]:.2g}")
            for label, n in zip(labels, z, strict=True)
        ]
        errors, split = "sandwich s.e." if self._is_sandwich else "std. error", len(location.names)
        parts = [
            self.formula
            + "\n"
            + self._headline(f"{model.family.label} regression fitted", self._predictor.scale),
            table((f"{model.target} ({model.link})", "estimate", errors, "z", "p"), rows[:split]),
            table(("concentration (log)", "estimate", errors, "z", "p"), rows[split:]),
        ]
        if len(concentration.names) == 1 and np.all(self._rows.concentration == 1):
            parts[-1] += f"\nconcentration (phi) = {math.exp(rows[-1][1]):.5g}"
        if shared := [
            (name, value, stderr[name]) for name, value in self.params.items() if name not in z
        ]:
            parts.append(table(("shared", "estimate", errors), shared))
        return Text("\n\n".join([*parts, *notes(self)]))

    def __repr__(self) -> str:
        return self.summary()

    def plot(self) -> "Figure":
        """Residuals against fitted values, their Q-Q plot, and the responses against the fit."""
        from jaxbeta.results import plots

        low, high = self._predictor.scale.bounds
        return plots.plot_regression(
            low + (high - low) * np.asarray(self._rows.y),
            self.predict(),
            self.residuals(),
            self._weights,
        )


def _why_not_nested(larger: Regression, smaller: Regression) -> str:
    (big, big_rows), (small, small_rows) = (
        (fit._predictor.model, fit._rows) for fit in (larger, smaller)
    )
    same_data = np.array_equal(big_rows.y, small_rows.y) and np.array_equal(
        larger._weights, smaller._weights
    )
    if not same_data or larger._predictor.scale.bounds != smaller._predictor.scale.bounds:
        return "they were fitted to different responses, rows or weights"
    if larger.n_parameters == smaller.n_parameters:
        return "they have the same number of parameters, so compare their AIC"
    if big.family != small.family and not big.family.contains(small.family):
        return f"{big.family.label} does not contain {small.family.label}"
    if big[1:] != small[1:]:
        return "their targets or links differ, so compare their AIC"
    spans = (
        (big_rows.location, np.c_[small_rows.location, small_rows.offset - big_rows.offset]),
        (big_rows.concentration, small_rows.concentration),
    )
    for outer, inner in spans:
        basis = np.linalg.qr(outer)[0]
        if np.any(
            np.linalg.norm(inner - basis @ (basis.T @ inner), axis=0)
            > 1e-7 * np.linalg.norm(inner, axis=0)
        ):
            return "the smaller one has a term that the larger lacks"
    return ""
