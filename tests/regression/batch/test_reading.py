"""What ``regress_batch`` refuses, and how it reads a formula. Nothing here is fitted."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbeta as jb
from jaxbeta.regression.batch.design import Design
from jaxbeta.regression.batch.discoveries import q_values
from jaxbeta.regression.batch.samples import joined, order_of_samples
from jaxbeta.regression.formula.frames import Frame
from tests.regression.batch.panel import FORMULA, SAMPLES, TRIALS, Y

GAP = SAMPLES.assign(dose=SAMPLES.dose.mask(SAMPLES.index == "s4"))
SQUARE, IDS = Y[:12].T, np.arange(101, 113)


def numbered(frame, labels):
    return frame.set_axis(labels, axis=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"formula": "y ~ group"}, "Write '~ group'"),
        ({"formula": "group"}, "must look like '~ x1"),
        ({"formula": "~ group | dose"}, "one concentration"),
        ({"formula": "~ dose + (1 | group)"}, r"no random effects.*C\(group\)"),
        ({"formula": "~ dose + I(2 * dose)"}, "collinear columns"),
        ({"formula": "~ doze"}, "doze"),
        ({"formula": "~ 0"}, "no terms"),
        ({"formula": "~ C(dose) * group"}, "12 samples cannot determine 15"),
        ({"formula": "~ name", "samples": SAMPLES.assign(name=SAMPLES.index)}, "add replicates"),
        ({"samples": GAP}, 'dose has 1 missing value.*position 4.*"omit"'),
        ({"y": Y.T}, r"Pass y\.T"),
        ({"y": SQUARE, "trials": 99}, r"Pass y\.T"),
        ({"y": Y[:0]}, "nothing to fit"),
        ({"y": Y.assign(gene="x")}, "y holds text"),
        ({"samples": SAMPLES[:9]}, r"y\[samples.index\]"),
        ({"y": Y.iloc[:, :9]}, r"samples.loc\[y.columns\]"),
        ({"y": Y.iloc[:, ::-1].rename(columns={"s3": "S3"})}, "only one has 'S3'"),
        ({"trials": TRIALS.T.to_numpy()}, r"trials has shape \(12, 40\)"),
        ({"trials": TRIALS[::-1].rename(index={"site3": "Site3"})}, "y has no 'Site3'"),
        ({"weights": TRIALS.iloc[:, ::-1].rename(columns={"s3": "S3"})}, "y has no 'S3'"),
        ({"y": Y[:12], "trials": TRIALS[:12].T}, "Transpose it"),
        ({"y": Y[:12], "trials": TRIALS[:12].max(axis=1)}, "one number in each row"),
        (
            {"y": numbered(Y, IDS), "trials": numbered(TRIALS, IDS[::-1].astype(str))},
            "has no '112'",
        ),
        ({"y": numbered(Y, IDS[::-1]), "samples": SAMPLES.assign(id=IDS), "trials": 99}, "of 'id'"),
        ({"y": numbered(Y, IDS[::-1] + 1), "samples": SAMPLES.set_axis(IDS)}, "only one has '101'"),
        ({"y": Y.to_numpy(), "samples": SAMPLES[::-1]}, "y has no labels"),
        ({"family": TRIALS}, "as trials="),
        ({"offset": "exposure"}, "Unknown column 'exposure'"),
        ({"bounds": (0, 100)}, "Leave out bounds"),
        ({"boundary": "inflate", "trials": None}, "squeeze"),
        ({"link": "log"}, "logit"),
        ({"nan_policy": "drop"}, "omit"),
        ({"prior": "weak"}, "Unknown prior"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    arguments = {"formula": FORMULA, "samples": SAMPLES, "y": Y, "trials": TRIALS}
    with pytest.raises(ValueError, match=message):
        jb.regress_batch(**arguments | changes)


@pytest.mark.parametrize("library", [pd, pl])
def test_samples_are_found_by_a_column_of_their_names(library):
    samples = Frame(library.DataFrame({"dose": list(SAMPLES.dose), "id": list(SAMPLES.index)}))
    backwards = Y.iloc[:, ::-1]
    for y in backwards, pl.from_pandas(backwards), [backwards.iloc[0], Y.iloc[1]]:
        assert list(order_of_samples(joined(y), (2, 12), samples)) == list(range(12))[::-1]
    for y in Y, numbered(Y, range(1, 13)), backwards.to_numpy():
        assert list(order_of_samples(y, Y.shape, samples)) == list(range(12))


def design_of(formula, samples=SAMPLES, has_data=True, nan_policy="raise"):
    has_data = np.broadcast_to(has_data, len(samples))
    return Design.of(formula, Frame(samples), globals(), (), has_data, nan_policy)


def test_terms_are_named_in_any_spelling():
    design = design_of("~ C(group) * np.sqrt(dose)")
    assert design.meant_by(["group"]) == ("C(group)[T.b]", "C(group)[T.c]")
    assert design.meant_by(["np.sqrt( dose ):group"]) == design.names[4:]
    assert design.meant_by([["np.sqrt(dose)"], "Intercept"]) == ("Intercept", "np.sqrt(dose)")
    for names, message in [(["dose"], "Unknown term.*C.group."), ([3], "Unknown"), ([], "Name")]:
        with pytest.raises(ValueError, match=message):
            design.meant_by(names)


def test_a_sample_that_is_left_out_has_no_say_in_the_design():
    formula, others = "~ group + center(dose)", SAMPLES.index != "s4"
    expected, odd = design_of(formula, SAMPLES[others]), SAMPLES.copy()
    odd.loc["s4", "group"] = "A"
    for design in (
        design_of(formula, GAP, nan_policy="omit"),
        design_of(formula, GAP, has_data=others),
        design_of(formula, odd, has_data=others),
    ):
        assert design.names == expected.names
        assert_allclose(design.centred[others], expected.centred)
    # But the data cannot take a term away.
    assert design_of(formula, has_data=SAMPLES.group == "a").names == expected.names


def test_a_hypothesis_on_timestamps_is_well_conditioned():
    design = design_of("~ time + group", SAMPLES.assign(time=1.7e9 + 60 * SAMPLES.dose))
    contrast = design.contrast(["Intercept", "time"]).astype(np.float32)
    assert np.linalg.cond(contrast / np.linalg.norm(design.centred, axis=0)) < 1.01
    assert_allclose(contrast[:, 2:], 0, atol=1e-6)


def test_q_values_are_scipys_among_the_known():
    p = np.random.default_rng(0).uniform(size=(6, 50)).round(2) ** 3
    p[1, ::2], known = np.nan, np.full(p.shape, True)
    known[1, ::2] = False
    q = np.asarray(q_values(p))
    assert_allclose(q[known], stats.false_discovery_control(p[known]))
    assert np.isnan(q[~known]).all() and np.isnan(q_values(p * np.nan)).all()
