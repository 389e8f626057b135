"""Batches of counts and of rounded values against the single calls: agreement, and time a row.

python -m benchmarks.panels.posteriors [case ...], where a case is as in "counts:beta".
"""

import json
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import jaxbeta as jb
from references import datasets

CASES = ["counts:beta", "counts:scbeta", "rounded:beta", "rounded:cbeta"]
STEP, LENGTH = 0.05, 200


def of_counts(family):
    """The first sites of the methylation data, with all 16 samples and then with 4."""
    _, methylated, reads = datasets.rrbs()
    sites = 500 if family == "beta" else 20
    k, n = (np.tile(each[:sites], (2, 1)) for each in (methylated, reads))
    k[sites:, 4:] = n[sites:, 4:] = 0
    return (
        lambda: jb.posterior_batch(k, family, trials=n),
        lambda row: jb.posterior_counts(k[row], n[row], family),
    )


def of_rounded(family):
    """Real columns, of at most 200 values, rounded to twentieths."""
    with open(Path(os.environ["JAXBETA_DATA"]) / "real_proportions.jsonl") as file:
        columns = [np.array(json.loads(line)["x"]) for line in file][::2]
    x = np.full((len(columns), LENGTH), np.nan)
    for row, values in zip(x, columns, strict=True):
        row[: len(values)] = np.round(values[:LENGTH] / STEP) * STEP
    options = {"resolution": STEP, "nan_policy": "omit"}
    return (
        lambda: jb.posterior_batch(x, family, **options),
        lambda row: jb.posterior(x[row], family, **options),
    )


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def report(case):
    kind, family = case.split(":")
    batch, single = {"counts": of_counts, "rounded": of_rounded}[kind](family)
    _, first = timed(lambda: np.asarray(batch().status))
    found, seconds = timed(lambda: list(batch()))
    rows = range(0, len(found), 1 + len(found) // 100)
    single(0)
    singles, alone = timed(lambda: [single(row) for row in rows])
    pairs = [(found[row], one) for row, one in zip(rows, singles, strict=True)]
    gaps = np.array([abs(a.log_evidence - b.log_evidence) for a, b in pairs])
    errors = np.array([a.error + b.error for a, b in pairs])
    print(
        f"{case}: {sum(row.converged for row in found)} of {len(found)} converged; "
        f"{1e3 * seconds / len(found):.1f} ms a row, and {1e3 * alone / len(rows):.0f} ms alone; "
        f"{first - seconds:.0f} s to compile. In {len(rows)} rows the log evidences differ by "
        f"{np.median(gaps):.4f} at the median and {gaps.max():.3f} at most; in "
        f"{np.sum(gaps > errors)} by more than their errors; "
        f"{sum(a.status != b.status for a, b in pairs)} differ in status.",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for case in sys.argv[1:] or CASES:
        report(case)
