"""The stored form of a batch of regressions, its prior and its tests."""

from jaxbeta.fitting.inputs.labels import Labels
from jaxbeta.fitting.inputs.rows import Tally
from jaxbeta.fitting.likelihoods.observed.counts import Counts
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.law import FAMILIES
from jaxbeta.regression.batch.design import Design
from jaxbeta.regression.batch.discoveries import BatchTest
from jaxbeta.regression.batch.prior import ConcentrationPrior
from jaxbeta.regression.batch.results import BatchRegression, KeptResponses, Source
from jaxbeta.regression.batch.rows import Model, Responses
from jaxbeta.regression.formula.syntax import TermIndex
from jaxbeta.storage.results import read_labels, renumbered, stored_labels
from jaxbeta.storage.state import State, read_numbers, register, stored_numbers


def _regressions(fits: BatchRegression) -> State:
    numbers = dict(vars(fits))
    (model, design, labels), (rows, digits) = numbers.pop("_source"), numbers.pop("_kept")
    numbers["data"] = rows._asdict() | {
        "observed": vars(rows.observed),
        "digits": digits and vars(digits),
    }
    return _with_labels(numbers, labels) | {
        "family": model.family.name,
        "link": model.link,
        "observed": rows.observed.kind,
        "design": vars(design) | {"terms": design.terms._asdict()},
    }


def _read_regressions(state: State) -> BatchRegression:
    numbers, stored = dict(read_numbers(state)), state["design"]
    data, kind = numbers.pop("data"), Counts if state["observed"] == Counts.kind else Exact
    rows = Responses(kind(**data["observed"]), data["weights"], data["offset"])
    design = Design(**stored | {"terms": TermIndex(**stored["terms"])})
    return BatchRegression(
        _tally=Tally(**numbers.pop("_tally")),
        **numbers,
        _kept=KeptResponses(rows, data["digits"] and kind(**data["digits"])),
        _source=Source(Model(FAMILIES[state["family"]], state["link"]), design, read_labels(state)),
    )


def _test(test: BatchTest) -> State:
    numbers = dict(vars(test))
    return _with_labels(numbers, numbers.pop("_labels"))


def _read_test(state: State) -> BatchTest:
    numbers = dict(read_numbers(state))
    return BatchTest(_tally=Tally(**numbers.pop("_tally")), **numbers, _labels=read_labels(state))


def _with_labels(numbers: State, labels: Labels | None) -> State:
    tally = numbers["_tally"]
    state = stored_numbers(numbers | {"_tally": renumbered(tally)._asdict()})
    return state | {"labels": stored_labels(labels, tally)} if labels else state


register(BatchRegression, "batch of regressions", _regressions, _read_regressions)
register(BatchTest, "batch of tests", _test, _read_test)
register(
    ConcentrationPrior,
    "concentration prior",
    lambda prior: stored_numbers(prior._asdict()),
    lambda state: ConcentrationPrior(**read_numbers(state)),
)
