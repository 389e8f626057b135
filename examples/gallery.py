"""Draw docs/gallery.png."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxbeta as jb

GAMMAS, DELTAS = (0.1, 0.5, 0.9), (0.1, 1 / 3, 0.7, 0.9)
PANELS = {
    "QBeta(3, 3, γ)": {f"γ = {g}": jb.QBeta(3, 3, g) for g in GAMMAS},
    "SQBeta(3, 3, γ)": {f"γ = {g}": jb.SQBeta(3, 3, g) for g in GAMMAS},
    "CBeta(3, 5, 0.4, δ)": {f"δ = {d:.2g}": jb.CBeta(3, 5, 0.4, d) for d in DELTAS},
    "SCBeta(3, 5, 0.4, δ)": {f"δ = {d:.2g}": jb.SCBeta(3, 5, 0.4, d) for d in DELTAS},
    "CBeta with several peaks": {
        str(row): jb.CBeta(*row) for row in [(1.3, 1.3, 0.5, 0.02), (0.6, 0.6, 0.4, 0.8)]
    },
    "SCBeta at the same values": {
        str(row): jb.SCBeta(*row) for row in [(1.3, 1.3, 0.5, 0.02), (0.6, 0.6, 0.4, 0.8)]
    },
    "CubicUniform(0.4, δ)": {f"δ = {d:.2g}": jb.CubicUniform(0.4, d) for d in DELTAS},
    "Quadratic(0.4, δ)": {f"δ = {d:.2g}": jb.Quadratic(0.4, d) for d in DELTAS},
}

x = np.linspace(0, 1, 801)[1:-1]
figure, grid = plt.subplots(2, 4, figsize=(13, 6), sharex=True, sharey=True, layout="constrained")
for axes, (title, curves) in zip(grid.T.flat, PANELS.items(), strict=True):
    for label, distribution in curves.items():
        axes.plot(x, np.exp(distribution.log_prob(x)), label=label)
    axes.set(title=title, xlim=(0, 1), ylim=(0, 5))
    axes.legend(frameon=False, fontsize=9, loc="upper right")
figure.supxlabel("x")
figure.supylabel("density")
figure.savefig(Path(__file__).parents[1] / "docs" / "gallery.png", dpi=90)
