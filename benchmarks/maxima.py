"""How the search does on the real columns in JAXBETA_DATA, in float64 and in float32."""

import json
import os
from pathlib import Path

import jax
import numpy as np

import jaxbeta as jb

jax.config.update("jax_enable_x64", True)

if __name__ == "__main__":
    with open(Path(os.environ["JAXBETA_DATA"]) / "real_proportions.jsonl") as file:
        columns = [json.loads(line) for line in file]
    x = np.full((len(columns), max(len(column["x"]) for column in columns)), np.nan)
    for row, column in zip(x, columns, strict=True):
        row[: len(column["x"])] = column["x"]

    for family in ("cbeta", "scbeta"):
        double, single = (
            jb.fit_batch(x.astype(dtype), family, weights=~np.isnan(x), prior=None)
            for dtype in ("float64", "float32")
        )
        shortfall = (
            np.array([column["best"][family]["log_likelihood"] for column in columns])
            - double.log_likelihood
        )
        gap = np.abs(double.log_likelihood - single.log_likelihood)
        print(
            f"{double}\n  within 0.05 of the stored maximum or above: {np.sum(shortfall < 0.05)} "
            f"of {len(x)}"
        )
        print(
            f"  above it by more than 0.05: {np.sum(shortfall < -0.05)}; furthest below: "
            f"{shortfall.max():.3f}"
        )
        print(
            f"  float32, {single}\n  against float64: median {np.median(gap):.1e}, largest "
            f"{gap.max():.1e}"
        )
