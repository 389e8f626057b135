"""A fitted regression as a map from covariates to distributions."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from jaxbeta.api.regress_design import DesignFit
from jaxbeta.cubic import Cubic
from jaxbeta.distributions.families import CLASSES
from jaxbeta.execution.problem import Scale
from jaxbeta.inputs.formulas import Part, as_frame
from jaxbeta.inputs.samples import column
from jaxbeta.likelihoods.covariates import Model, Rows
from jaxbeta.messages import counted, warn
from jaxbeta.numerics.tracing import jit


def values_for(source: Any, frame: Any, name: str) -> np.ndarray:
    """One number for each row, from a column name, an array or a constant."""
    if isinstance(source, str):
        if source not in frame:
            raise ValueError(
                f"Unknown column {source!r} for the {name}. The data have {list(frame.columns)}."
            )
        source = frame[source]
    values = column(np.full(len(frame), source) if np.ndim(source) == 0 else source, name)
    if len(values) != len(frame):
        raise ValueError(f"{name} has length {len(values)}, but the data have {len(frame)} rows.")
    return values


@partial(jit, static_argnums=0)
def _shapes(
    model: Model, location: Array, concentration: Array, *shape: Array
) -> tuple[Array, Array]:
    law = model.law(location, concentration, Cubic.of(*shape))
    return law.alpha, law.beta


@dataclasses.dataclass(frozen=True)
class Predictor:
    model: Model
    parts: list[Part]
    offset: str | bool  # its column, or whether there was one
    found: DesignFit
    scale: Scale

    def covariates(self, frame: Any, offset: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Both design matrices and the offset, for new data."""
        frame = as_frame(frame)
        if offset is None and self.offset is True:
            raise ValueError(
                "The model was fitted with an offset array. Pass offset= for the new data too."
            )
        shift = values_for((self.offset or 0.0) if offset is None else offset, frame, "offset")
        return self.parts[0].matrix(frame), self.parts[1].matrix(frame), shift

    def linear(
        self, location: Any, concentration: Any, offset: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        return (
            location @ self.found.coefficients + offset,
            concentration @ self.found.concentration_coefficients,
        )

    def sandwich_cov(self, rows: Rows, weights: np.ndarray) -> np.ndarray:
        """The inverse information on each side of the rows' summed products of scores."""
        inside = (rows.y > 0) & (rows.rest > 0)
        rows, cov = jax.tree.map(lambda leaf: leaf[inside], rows), np.asarray(self.found.cov)
        with jax.enable_x64(True):
            shape = np.array([self.found.gamma, self.found.delta])
            scores = np.asarray(self.model.scores(*self.linear(*rows[2:]), shape, rows))
        influence = np.where(np.isnan(np.diag(cov)), 0, scores) @ np.nan_to_num(cov)
        return np.where(np.isnan(cov), np.nan, (influence.T * weights[inside]) @ influence)

    def distribution(
        self, linear: tuple[np.ndarray, np.ndarray], params: dict[str, float]
    ) -> Distribution:
        family = self.model.family
        with jax.enable_x64(True):
            alpha, beta = jax.device_get(
                _shapes(self.model, *linear, self.found.gamma, self.found.delta)
            )
        if lost := np.isnan(alpha).sum():
            warn(
                f"In {counted(lost, 'row')}, no {family.label} distribution has the predicted "
                f"{self.model.target} and concentration. Those predictions are NaN."
            )
        shape = (params[name] for name in family.parameters[2:])
        return self.scale.distribution(
            CLASSES[family.name](alpha, beta, *shape, validate_args=False), params
        )
