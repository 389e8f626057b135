"""The way to a maximum changes no figure of a result."""

import optax
import pytest

import jaxbeta as jb
from tests.invariants import invariants
from tests.marks import exhaustive

CLIPPED = invariants.Invariant({"optimizer": optax.chain(jb.newton(), optax.clip(0.5))})
STUDIES = [
    study for entry in ("fit", "compare", "regress") for study in invariants.studies(entry)[:3]
]


@pytest.mark.parametrize(
    "study", exhaustive(*STUDIES), ids=lambda study: f"{study.entry}-{invariants.label(study)}"
)
def test_law(study):
    invariants.check(study, CLIPPED)
