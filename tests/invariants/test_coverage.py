"""The invariants leave out no option, no pair of options and no public figure."""

import dataclasses
import inspect

import pytest

import jaxbeta as jb
from tests.invariants import cases
from tests.invariants.figures import figures_of
from tests.invariants.study import Study

# The invariants themselves vary these.
NOT_OPTIONS = {"nan_policy", "frame", "optimizer", "formula"}


@pytest.mark.parametrize("entry", cases.TAKES)
def test_every_pair_of_options_is_in_some_model(entry):
    models = cases.covering(entry)
    assert set().union(*map(cases.pairs_in, models)) >= cases.all_pairs(entry)
    assert all(cases.is_allowed(entry, model) for model in models)


def test_every_argument_of_regress_is_an_option():
    settings = {
        key for values in cases.OPTIONS.values() for each in values.values() for key in each
    }
    assert set(inspect.signature(jb.regress).parameters) - NOT_OPTIONS <= settings


@pytest.mark.parametrize(
    ("entry", "response"),
    [
        *(("regress", "exact"), ("fit", "exact"), ("fit", "counts"), ("compare", "exact")),
        pytest.param("posterior", "exact", marks=pytest.mark.slow),
        ("posterior", "counts"),
    ],
)
def test_every_public_member_is_a_figure(entry, response):
    study = Study(entry, cases.DEFAULTS | {"response": response})
    members = {*dir(study.result), *(field.name for field in dataclasses.fields(study.result))}
    figures = {key.partition(":")[0] for key in figures_of(study)}
    assert figures == {name for name in members if not name.startswith("_")}
