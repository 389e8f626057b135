"""From a one-sided formula and the samples to the design that every row shares."""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterable

import numpy as np

from jaxbeta.fitting.inputs.samples import checked_rows
from jaxbeta.fitting.inputs.types import NanPolicy
from jaxbeta.messages import counted
from jaxbeta.regression.centring import centring_basis
from jaxbeta.regression.formula import syntax
from jaxbeta.regression.formula.designs import FormulaPart, check_independent, undefined_rows
from jaxbeta.regression.formula.expressions import Names
from jaxbeta.regression.formula.frames import Frame
from jaxbeta.regression.formula.group_syntax import split_groups
from jaxbeta.regression.formula.quoting import masked, spelled, unaliased
from jaxbeta.regression.formula.response import gaps_in
from jaxbeta.regression.formula.syntax import TermIndex, Terms


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """It is static in a pytree, and holds neither the samples nor any of the caller's code."""

    formula: str
    names: tuple[str, ...]  # of the coefficients
    terms: TermIndex
    centred: np.ndarray  # with a row for each sample, of zeros for one that is left out
    basis: np.ndarray  # which takes the centred columns' coefficients to the user's
    kept: np.ndarray  # which samples are not left out

    @classmethod
    def of(
        cls,
        formula: str,
        samples: Frame,
        namespace: Names,
        options: Iterable[object],
        has_data: np.ndarray,
        nan_policy: NanPolicy,
    ) -> "Design":
        """A dot stands for the columns that no option names.

        As in ``regress``, a sample without data has no say in the levels or in any transform.
        """
        side = _right_side(formula, samples)
        syntax.check_no_arithmetic(side, samples, namespace)
        taken = [option for option in options if isinstance(option, str)]
        side = syntax.written_out(side, [name for name in samples if name not in taken])
        terms = Terms.parse(side, samples, namespace)
        gaps = {"samples": np.zeros(samples.length)} | gaps_in(samples, terms.columns)
        checked_rows(gaps, has_data, nan_policy)
        complete = ~np.isnan(sum(gaps.values()))
        if nan_policy == "omit":
            complete &= ~undefined_rows(side, samples, complete, namespace)

        def on(kept: np.ndarray) -> Design:
            part, matrix = FormulaPart.learn(side, terms, samples, kept)
            return cls._of_matrix(formula, part, matrix, kept)

        # But where the others do not determine the design, that is for each row's status to say.
        if not has_data[complete].all():
            with contextlib.suppress(ValueError):
                if all((design := on(complete & has_data)).terms.places):
                    return design
        return on(complete)

    @classmethod
    def _of_matrix(
        cls, formula: str, part: FormulaPart, matrix: np.ndarray, kept: np.ndarray
    ) -> "Design":
        (count, width), ones = matrix.shape, np.ones(len(matrix))
        if count < width:
            raise ValueError(
                f"{counted(count, 'sample')} cannot determine {counted(width, 'coefficient')}. "
                "Take terms out of the formula."
            )
        check_independent(matrix, part.names, ones, "mean")
        basis, centred = (
            centring_basis(matrix, ones, np.ones(width, bool)),
            np.zeros((len(kept), width)),
        )
        centred[kept] = matrix @ basis
        return cls(formula, tuple(part.names), part.term_index, centred, basis, kept)

    def in_order(self, order: np.ndarray) -> "Design":
        return dataclasses.replace(self, centred=self.centred[order], kept=self.kept[order])

    def meant_by(self, names: Iterable[str | Iterable[str]]) -> tuple[str, ...]:
        """The coefficients of these terms or coefficients, or lists of them."""
        places = set[int]()
        for name in syntax.listed(names):
            if isinstance(name, str) and name in self.names:
                places.add(self.names.index(name))
            elif isinstance(name, str) and (own := self.terms.places_of(name)):
                places.update(own)
            else:
                raise ValueError(
                    f"Unknown term or coefficient {name!r}. The coefficients are "
                    f"{', '.join(self.names)}, and the terms "
                    f"{', '.join(filter(None, map(':'.join, self.terms.labels))) or 'constants'}."
                )
        if not places:
            raise ValueError('Name the terms or coefficients to test, as in test("g", "x:g").')
        return tuple(self.names[place] for place in sorted(places))

    def contrast(self, tested: Iterable[str]) -> np.ndarray:
        """That these are 0, on the centred columns.

        Restrictions on an intercept and a timestamp are all but parallel, until made orthogonal.
        """
        lines = self.basis[[self.names.index(name) for name in tested]]
        sizes = np.linalg.norm(self.centred, axis=0)
        return np.linalg.qr((lines / sizes).T)[0].T * sizes

    @property
    def _key(self) -> Hashable:
        return self.formula, self.names, self.terms, self.centred.tobytes(), self.basis.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _right_side(formula: str, samples: Frame) -> str:
    parts, marks = syntax.split_at(masked(formula if isinstance(formula, str) else ""), "~|")
    if marks not in ("~", "~|") or not all(parts[1:]):
        raise ValueError(f"The formula must look like '~ x1 + x2', not {formula!r}.")
    if parts[0]:
        raise ValueError(
            f"The responses are the rows of y, so the formula has none. Write '~ "
            f"{unaliased(parts[1])}'."
        )
    if marks == "~|":
        raise ValueError(
            "Each row has one concentration for all its samples. Leave out the part after the |, "
            "or use regress on one row."
        )
    side, groups = split_groups(unaliased(parts[1]), samples)
    if groups:
        raise ValueError(
            f"regress_batch takes no random effects. Make {groups.column} a fixed term, as in "
            f"C({spelled(groups.column)}), or use regress on one row."
        )
    return side
