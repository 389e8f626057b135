"""Every figure of a fit, a comparison and a posterior, under every law and pair of options."""

import pytest

from tests.laws import laws

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
STUDIES = [study for entry in ("fit", "compare", "posterior") for study in laws.studies(entry)]


@laws.each_study_and_law(STUDIES)
def test_law(study, law):
    laws.check(study, law)
