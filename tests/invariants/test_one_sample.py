"""Every figure of a fit, a comparison and a posterior, under each invariant and pair of options."""

import pytest

from tests.invariants import invariants

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
STUDIES = [
    study for entry in ("fit", "compare", "posterior") for study in invariants.studies(entry)
]


@invariants.each_study_and_invariant(STUDIES)
def test_invariant(study, invariant):
    invariants.check(study, invariant)
