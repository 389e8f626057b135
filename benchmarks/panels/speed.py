"""``regress_batch`` on real counts beside DSS's ``DMLfit.multiFactor``, and then on many more.

Needs ``Rscript``, with Debian's r-bioc-dss, and ``JAXBETA_DATA``.
"""

import os
import subprocess
from contextlib import contextmanager
from functools import partial

import jaxbeta as jb
from benchmarks import scale
from benchmarks.timing import race, seconds
from jaxbeta.messages import table
from references.datasets import rrbs

ROUNDS = 7
# It answers each line that it is sent, once it has run it.
DSS = """
suppressMessages(library(DSS))
samples <- read.csv("rrbs_samples.csv", row.names = 1, stringsAsFactors = TRUE)
counts <- as.matrix(read.csv("rrbs.csv"))
of <- function(kind) unname(counts[, paste0(kind, "_", rownames(samples))])
reads <- BSseq(
  chr = rep("1", nrow(counts)), pos = seq_len(nrow(counts)), M = of("methylated"),
  Cov = of("reads"), sampleNames = rownames(samples))
fit <- function() DMLfit.multiFactor(reads, samples, ~ case + cell)
requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1))) {
  capture.output(invisible(eval(parse(text = line))))
  writeLines("done")
  flush(stdout())
}
"""


@contextmanager
def dss():
    """A function that runs a line of R, in a process that has DSS and the counts ready."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = ["Rscript", "-e", DSS]
    with subprocess.Popen(command, cwd=os.environ["JAXBETA_DATA"], **pipes) as process:

        def run(line):
            print(line, file=process.stdin, flush=True)
            if process.stdout.readline() != "done\n":
                raise RuntimeError(f"R could not run {line}.")

        yield run


def beside_dss():
    samples, methylated, reads = rrbs()
    fit = partial(jb.regress_batch, "~ case + cell", samples, methylated, trials=reads)
    jobs = {
        "fit": (fit, "fit()"),
        "fit and test": (lambda: fit().test("cell"), 'DMLtest.multiFactor(fit(), term = "cell")'),
    }
    lines = []
    with dss() as in_r:
        for name, (ours, theirs) in jobs.items():
            in_r(theirs)
            first, (warm, peer) = seconds(ours), race(ours, partial(in_r, theirs), ROUNDS)
            lines.append((name, *(f"{each:.2f}" for each in (first, warm, peer, warm / peer))))
    print(table(("5,000 × 16 counts", "first call, s", "warm, s", "DSS, s", "ratio"), lines))


if __name__ == "__main__":
    beside_dss()
    scale.report(["regress_batch"])
