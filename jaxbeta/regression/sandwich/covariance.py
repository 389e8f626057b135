"""The sandwich: the covariance of the sum of the rows' influences."""

import dataclasses

import numpy as np

from jaxbeta.fitting.inference.fitted import standard_errors
from jaxbeta.messages import warn
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.influence import influences
from jaxbeta.regression.sandwich.leverages import Leverages
from jaxbeta.regression.sandwich.sampling import Sampling, Sandwich, cluster_totals
from jaxbeta.regression.sandwich.working import working_design


def with_sandwich(model: FittedRegression, sampling: Sampling) -> FittedRegression:
    """Its covariance is that of the sum of the rows' influences, but NaN where the model's is."""
    if model.problem.grouping:
        sampling = sampling.over_groups(model.problem.grouping.codes)
    centred, rates = model.centred, model.from_centred
    if model.is_corrected:
        of_centred = _bias_reduced(centred, sampling)
    else:
        of_centred = sampling.covariance(influences(centred), model.problem.weights)
    cov = of_centred if centred is model else rates @ of_centred @ rates.T
    is_negative = (np.diag(cov) < 0) & ~np.isnan(np.diag(model.model_cov))
    if is_negative.any():
        names = ", ".join(np.array(model.names)[is_negative])
        warn(
            "Two-way clusters give a negative variance, and so no standard error, for "
            f"{names}. Cluster by one of the two."
        )
    cov, kept = _where_known(cov, model), model.as_centred
    return dataclasses.replace(
        model,
        cov=cov,
        stderr=standard_errors(model.names, cov),
        sandwich=Sandwich(model.model_cov, sampling),
        as_centred=kept and kept._replace(cov=_where_known(of_centred, centred)),
    )


def sandwich_df(model: FittedRegression, contrasts: np.ndarray) -> np.ndarray:
    """Satterthwaite's degrees of freedom for each row of contrasts of the centred parameters."""
    return _degrees_of_freedom(model.centred, contrasts[:, None])


def sandwich_joint_df(model: FittedRegression, contrasts: np.ndarray) -> float:
    """Those of Hotelling's T² for all the rows at once."""
    return float(_degrees_of_freedom(model.centred, contrasts[None])[0])


def left_to_the_model(model: FittedRegression) -> list[str]:
    """The parameters whose variance is mostly the model's, since one cluster determines them."""
    if not (model.is_corrected and model.sampling.clusters):
        return []
    centred, rates = model.centred, model.from_centred
    design, is_lone = working_design(centred, np.ones(1)), np.zeros(len(model.names), bool)
    for codes in model.sampling.clusters:
        leverages = _leverages(centred, design, model.sampling, codes)
        whole, unseen = rates @ leverages.root, rates @ leverages.unseen @ leverages.root
        is_lone |= np.sum(unseen**2, axis=1) > np.sum(whole**2, axis=1) / 2
    return [name for name, lone in zip(model.names, is_lone, strict=True) if lone]


def _degrees_of_freedom(model: FittedRegression, contrasts: np.ndarray) -> np.ndarray:
    # A sampling weight enters a variance squared.
    factors = model.problem.weights if model.sampling.by_weight else np.ones(1)
    design = working_design(model, factors)
    residual = float(model.reference.df)
    each = [
        _leverages(model, design, model.sampling, codes).degrees_of_freedom(contrasts, residual)
        for codes in model.sampling.clusters or [None]
    ]
    return np.asarray(np.min(each, axis=0))


def _bias_reduced(model: FittedRegression, sampling: Sampling) -> np.ndarray:
    weights, moves = model.problem.weights, influences(model)
    design = working_design(model, np.ones(1))
    modelled = np.nan_to_num(model.model_cov) * sampling.unit(weights) * model.reference.inflation

    def one_way(codes: np.ndarray | None) -> tuple[np.ndarray, Leverages]:
        leverages = _leverages(model, design, sampling, codes)
        if codes is None:
            cov = sampling.covariance(leverages.adjusted(moves), weights)
        else:
            adjusted = leverages.adjusted(cluster_totals(codes, moves * weights[:, None]))
            cov = adjusted.T @ adjusted
        # Where no residual is left, as of a cluster's own intercept, only the model can speak.
        return cov + leverages.unseen @ modelled @ leverages.unseen.T, leverages

    if len(sampling.clusters) < 2:
        return one_way(sampling.clusters[0] if sampling.clusters else None)[0]
    # Each way adds what it has beyond the cells. With few clusters that can be negative by chance,
    # and then counts as 0, as a variance component would.
    of_cells, leverages = one_way(sampling.cells)
    cov, root, inverse = of_cells, leverages.root, leverages.inverse_root
    for codes in sampling.clusters:
        sizes, axes = np.linalg.eigh(inverse @ (one_way(codes)[0] - of_cells) @ inverse.T)
        cov = cov + (root @ axes * sizes.clip(0)) @ (root @ axes).T
    return cov


def _leverages(
    model: FittedRegression, design: np.ndarray, sampling: Sampling, codes: np.ndarray | None
) -> Leverages:
    """Without clusters each row is one, and stands for as many as its frequency."""
    weights = np.asarray(model.problem.weights)
    if codes is not None:
        copies = np.ones(codes.max() + 1)
    else:
        codes = np.arange(len(weights))
        copies = np.ones(len(weights)) if sampling.by_weight else np.maximum(weights, 1)
    return Leverages.of(design, np.resize(codes, len(design)), copies)


def _where_known(cov: np.ndarray, model: FittedRegression) -> np.ndarray:
    is_negative = np.diag(cov) < 0
    return np.where(np.isnan(model.model_cov) | is_negative | is_negative[:, None], np.nan, cov)
