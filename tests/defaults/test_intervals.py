import pytest

from benchmarks.defaults import intervals


def misses(figures):
    return [str(figure) for figure in figures if not figure.may_meet_target]


@pytest.mark.parametrize(
    "family",
    ["beta", *(pytest.param(name, marks=pytest.mark.exhaustive) for name in ("cbeta", "scbeta"))],
)
@pytest.mark.parametrize("n", [12, pytest.param(50, marks=pytest.mark.exhaustive), 250])
def test_the_intervals_of_a_batch_cover(family, n):
    for truth in (truth for fitted, truth in intervals.CASES if fitted == family):
        assert not misses(intervals.of_batch(family, truth, n, 150))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "fit", [intervals.of_counts, intervals.of_intervals, intervals.with_masses]
)
def test_the_intervals_of_other_observations_cover(fit):
    assert not misses(intervals.of_single_fits(fit, "beta", "beta", 12, 200))
