"""The way to a maximum changes no figure of a result."""

import optax
import pytest

import jaxbeta as jb
from tests.laws import laws
from tests.marks import exhaustive

CLIPPED = laws.Law({"optimizer": optax.chain(jb.newton(), optax.clip(0.5))})
STUDIES = [study for entry in ("fit", "compare", "regress") for study in laws.studies(entry)[:3]]


@pytest.mark.parametrize(
    "study", exhaustive(*STUDIES), ids=lambda study: f"{study.entry}-{laws.label(study)}"
)
def test_law(study):
    laws.check(study, CLIPPED)
