"""``regress_batch``: one design, fitted to each row of a matrix."""

import sys
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxbeta.fitting.batches import with_enough_digits
from jaxbeta.fitting.inputs.batch import Batch
from jaxbeta.fitting.inputs.columns import numbers
from jaxbeta.fitting.inputs.frames import one_thread_at_a_time
from jaxbeta.fitting.inputs.labels import Labels
from jaxbeta.fitting.inputs.options import check_choice
from jaxbeta.fitting.inputs.rows import Rows
from jaxbeta.fitting.inputs.samples import has_no_trials
from jaxbeta.fitting.inputs.types import (
    Bounds,
    Column,
    ColumnOrName,
    FamilyLike,
    FrameLike,
    NanPolicy,
)
from jaxbeta.law import family_named
from jaxbeta.regression.batch.design import Design
from jaxbeta.regression.batch.estimates import fit_rows
from jaxbeta.regression.batch.prior import ConcentrationPrior, learn_prior
from jaxbeta.regression.batch.results import BatchRegression, KeptResponses, Source, fields_of
from jaxbeta.regression.batch.rows import Model, Responses
from jaxbeta.regression.batch.samples import joined, like_y, order_of_samples
from jaxbeta.regression.formula.frames import Frame
from jaxbeta.regression.model.links import LINKS, LinkName
from jaxbeta.runtime.arrays import Floats, is_traced, xp
from jaxbeta.runtime.tracing import broadcasting
from jaxbeta.runtime.trees import common_float

# An array, a frame or a list of rows.
Matrix: TypeAlias = Column | FrameLike | Sequence[Column]


def regress_batch(
    formula: str,
    samples: FrameLike,
    y: Matrix,
    family: FamilyLike = "beta",
    trials: Matrix | ColumnOrName | None = None,
    link: LinkName = "logit",
    nan_policy: NanPolicy = "raise",
    *,
    weights: Matrix | ColumnOrName | None = None,
    offset: Matrix | ColumnOrName | None = None,
    bounds: Bounds = (0, 1),
    boundary: Literal["raise", "drop", "squeeze"] = "raise",
    prior: Literal["learned"] | ConcentrationPrior = "learned",
) -> BatchRegression:
    """Regress each row of ``y`` on one design, with a prior for α + β learned across the rows.

    Needs the ``formula`` extra. Like ``fit_batch``, this runs where ``y`` is, under ``jit`` and
    ``grad`` too, and a row that cannot be fitted gets NaN and the status ``INVALID_DATA``.

    Args:
        formula: the terms of the mean, as in "~ case + cell". It is Python code, and is run.
        samples: a pandas, polars or Arrow data frame, or a mapping of columns.
        y: a row for each feature, and a column for each row of ``samples``. If it is a frame whose
            columns are named by the index of ``samples``, or by a column of text there, they may
            be in any order.
        family: "beta", which with ``trials`` is the beta-binomial.
        trials: makes ``y`` counts of successes out of these.
        link: "logit", "probit", "cloglog", "loglog" or "cauchit".
        nan_policy: "omit" leaves out each missing cell, and each sample that lacks a covariate.
        weights: frequency weights. Zero masks a cell, even a NaN.
        offset: added to the linear predictor.
        bounds, boundary: as in ``fit``, for values.
        prior: "learned", or the ``prior`` of an earlier result.

    ``trials``, ``weights`` and ``offset`` broadcast with ``y``, or name a column of ``samples``.
    """
    model = _checked_model(family, link)
    check_choice("boundary", boundary, ("raise", "drop", "squeeze"))
    if not isinstance(prior, ConcentrationPrior) and not (
        isinstance(prior, str) and prior == "learned"
    ):
        named = repr(prior) if isinstance(prior, str) else f"of type {type(prior).__name__}"
        raise ValueError(
            f'Unknown prior {named}. Give "learned", or the .prior of a result of regress_batch.'
        )
    caller = sys._getframe(1)  # noqa: SLF001
    namespace = {**caller.f_globals, **caller.f_locals}
    options = {"trials": trials, "weights": weights, "offset": offset}
    with one_thread_at_a_time():
        table, matrix = Frame(samples), joined(y)
        values = numbers(matrix, "y")
        order = order_of_samples(matrix, values.shape, table)
        given = like_y(options, matrix, values.shape, table, order)
        batch = Batch.of(
            values, given.get("weights"), {}, given.get("trials"), bounds, boundary, nan_policy
        )
        has_data = _samples_with_data(batch)[np.argsort(order)]
        design = Design.of(formula, table, namespace, options.values(), has_data, nan_policy)
    source = Source(model, design.in_order(order), Labels.of(matrix))
    _check_replicated(source.design, batch)
    return _fit(source, batch._replace(labels=source.labels), given.get("offset"), prior)


@broadcasting
def _fit(
    source: Source,
    batch: Batch,
    offset: Floats | None,
    prior: Literal["learned"] | ConcentrationPrior,
) -> BatchRegression:
    # A cell without covariates or an offset is missing, and so falls under ``nan_policy``.
    lacks = ~source.design.kept | (False if offset is None else xp.isnan(offset))
    batch = batch._replace(weights=xp.where(lacks & (batch.weights != 0), np.nan, batch.weights))
    given, own_type = None if isinstance(prior, str) else prior, common_float(batch.x)

    def work(read: Rows) -> dict[str, object]:
        dtype = read.weights.dtype
        rows = Responses.of(read, None if offset is None else jnp.asarray(offset, dtype))
        design, basis, its_prior = jax.tree.map(
            partial(jnp.asarray, dtype=dtype), (source.design.centred, source.design.basis, given)
        )
        its_prior = its_prior or learn_prior(source.model, design, rows)
        fits = fit_rows(source.model, design, its_prior, rows)
        kept = KeptResponses(rows) if dtype == own_type else KeptResponses.with_digits(rows)
        fields = fields_of(source.design.names, fits, basis, read.tally)
        return fields | {"prior": its_prior, "_kept": kept}

    fields: dict[str, Any] = with_enough_digits(work, batch, (offset, given))
    return BatchRegression(**fields, _source=source)


def _checked_model(family: FamilyLike, link: LinkName) -> Model:
    check_choice("link", link, tuple(LINKS))
    if not isinstance(family, str | type) and np.ndim(family):
        raise ValueError("The fourth argument is the family. Pass the trials as trials=.")
    if (chosen := family_named(family)).degree > 1:
        raise ValueError(
            f"regress_batch fits the plain beta only, not {chosen.label}. Use regress on one row, "
            "or jax.vmap of regress_design."
        )
    return Model(chosen, link)


@broadcasting
def _samples_with_data(batch: Batch) -> np.ndarray:
    """Those with a cell that counts in some row, as far as the arrays that are not traced tell."""
    x, weights, trials = (
        np.array(unknown) if each is None or is_traced(each) else each
        for each, unknown in ((batch.x, 0), (batch.weights, 1), (batch.trials, 1))
    )
    with jax.core.eval_context():
        counts = (weights != 0) & ~has_no_trials(x, trials)
        if batch.scale.nan_policy == "omit":
            counts = counts & ~(xp.isnan(x) | xp.isnan(weights) | xp.isnan(trials))
        has_data = np.asarray(counts.any(axis=tuple(range(counts.ndim - 1))))
    return np.broadcast_to(has_data | ~has_data.any(), batch.shape[-1])


def _check_replicated(design: Design, batch: Batch) -> None:
    def may_exceed_one(sizes: Floats) -> bool:
        with jax.core.eval_context():
            return is_traced(sizes) or bool(xp.any(sizes > 1))

    has_spread = batch.trials is None or may_exceed_one(batch.trials)
    if design.kept.sum() == len(design.names) and has_spread and not may_exceed_one(batch.weights):
        raise ValueError(
            "The formula has a coefficient for each sample, which leaves nothing to tell the "
            "concentration by. Take terms out of it, or add replicates."
        )
