"""False discoveries and power of ``regress_batch``, against R's DSS and limma on the same data.

Needs ``Rscript``, with Debian's r-bioc-dss and r-bioc-limma, and ``JAXBETA_DATA``.
"""

import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

import jaxbeta as jb
from jaxbeta.messages import table
from references.datasets import rrbs

DEALS, REPEATS, ROWS = 3, 3, 5000
KEPT = {3: 0.6, 8: 0.85}  # of a changed site's methylated reads, by the size of a group
# Each takes one data set's matrices, whose second half is the second group, and returns p values.
DSS = """
suppressMessages(library(DSS))
tests <- function(k, n) {
  size <- ncol(k) / 2; sites <- seq_len(nrow(k)); names <- paste0("s", seq_len(ncol(k)))
  colnames(k) <- colnames(n) <- names
  reads <- BSseq(chr = rep("1", nrow(k)), pos = sites, M = k, Cov = n, sampleNames = names)
  two <- DMLtest(reads, head(names, size), tail(names, size), ncores = 1)
  fit <- DMLfit.multiFactor(reads, data.frame(group = gl(2, size)), ~group)
  cbind(two$pval[match(sites, two$pos)], DMLtest.multiFactor(fit, coef = 2)$pvals)
}
"""
LIMMA = """
tests <- function(y) {
  fit <- limma::lmFit(qlogis(y), model.matrix(~gl(2, ncol(y) / 2)))
  sapply(c(FALSE, TRUE), function(trend) limma::eBayes(fit, trend = trend)$p.value[, 2])
}
"""
EACH = """
for (set in list.dirs(commandArgs(TRUE), recursive = FALSE)) {
  data <- lapply(list.files(set, full.names = TRUE), function(file) as.matrix(read.table(file)))
  write.table(do.call(tests, data), file.path(set, "p"), row.names = FALSE, col.names = FALSE)
}
"""


def in_r(script, data_sets):
    """For each data set, a line of p values for each of the script's tests."""
    with tempfile.TemporaryDirectory() as root:
        folders = [Path(root, str(index)) for index in range(len(data_sets))]
        for folder, matrices in zip(folders, data_sets, strict=True):
            folder.mkdir()
            for index, matrix in enumerate(matrices):
                np.savetxt(folder / str(index), matrix)
        Path(root, "run.R").write_text(script + EACH)
        subprocess.run(["Rscript", f"{root}/run.R", root], check=True, capture_output=True)
        return [np.genfromtxt(folder / "p").T for folder in folders]


def ours(y, trials=None):
    samples = pd.DataFrame({"group": np.repeat(["a", "b"], y.shape[1] // 2)})
    return np.asarray(jb.regress_batch("~ group", samples, y, trials=trials).test("group").p_value)


def dealt(size, generator):
    """Two groups with as many samples of each kind, in which a tenth of the sites are changed."""
    samples, methylated, reads = rrbs()
    kinds = [generator.permutation(k) for k in samples.groupby(["case", "cell"]).indices.values()]
    pairs = np.reshape(generator.permutation(kinds), (4, 2, 2)).swapaxes(0, 1).reshape(8, 2)
    columns = pairs[:size].T.ravel()
    k, n = methylated.to_numpy()[:, columns], reads.to_numpy()[:, columns]
    changed = generator.random(len(k)) < 0.1
    k[changed, size:] = generator.binomial(k[changed, size:], KEPT[size])
    return k, n, changed


def count_figures(p, changed):
    p = np.nan_to_num(p, nan=1)
    null = p[~changed]
    return (
        np.mean(null < 0.05),
        np.mean(null < 0.001),
        np.mean(p[changed] < np.quantile(null, 0.01)),
    )


def of_counts():
    lines, generator = [], np.random.default_rng(0)
    for size in KEPT:
        deals = [dealt(size, generator) for _ in range(DEALS)]
        theirs = in_r(DSS, [deal[:2] for deal in deals])
        figures = np.array(
            [
                [count_figures(p, changed) for p in (ours(k, n), *others)]
                for (k, n, changed), others in zip(deals, theirs, strict=True)
            ]
        )
        names = "regress_batch", "DMLtest", "DMLtest.multiFactor"
        for name, own in zip(names, figures.swapaxes(0, 1), strict=True):
            (loose, strict, power), worst = own.mean(axis=0), own[:, 0].max()
            shares = f"{loose:.1%}", f"{worst:.1%}", f"{strict:.2%}", f"{power:.3f}"
            lines.append([f"{size} against {size}, {name}", *shares])
    header = "rrbs.csv", "null p < 0.05", "worst deal", "null p < 0.001", "power at 1% false"
    print(table(header, lines))


# The log concentrations, given the logits of the means.
CONCENTRATIONS = {
    "all 30": lambda logit, generator: np.log(30) + 0 * logit,
    "lognormal": lambda logit, generator: generator.normal(np.log(30), 0.7, logit.shape),
    "with a trend": lambda logit, generator: generator.normal(2.5 + np.abs(logit) / 2, 0.4),
    "3% odd rows": lambda logit, generator: np.where(generator.random(logit.shape) < 0.03, 1.5, 4),
}


def simulated(concentrations, generator):
    """Six values against six, with a shift of 1 in the logit for a tenth of the rows."""
    logit, changed = generator.normal(0, 1, (ROWS, 1)), generator.random(ROWS) < 0.1
    total = np.exp(concentrations(logit, generator))
    shift = np.outer(changed * generator.choice([-1, 1], ROWS), np.repeat([-0.5, 0.5], 6))
    y = generator.beta(total * special.expit(logit + shift), total * special.expit(-logit - shift))
    return np.minimum(y, np.nextafter(1, 0)), changed


def value_figures(p, changed):
    found = stats.false_discovery_control(p) < 0.05
    return np.sum(found & ~changed) / max(found.sum(), 1), np.mean(found[changed])


def of_values():
    lines, generator = [], np.random.default_rng(0)
    for name, concentrations in CONCENTRATIONS.items():
        studies = [simulated(concentrations, generator) for _ in range(REPEATS)]
        theirs = in_r(LIMMA, [study[:1] for study in studies])
        figures = [
            [value_figures(p, changed) for p in (ours(y), *others)]
            for (y, changed), others in zip(studies, theirs, strict=True)
        ]
        lines.append([name, *(f"{false:.1%}, {power:.3f}" for false, power in np.mean(figures, 0))])
    header = "false discoveries and power at q < 0.05", "regress_batch", "limma", "with its trend"
    print(table(header, lines))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    of_counts()
    print()
    of_values()
