"""Whether a design's columns determine their coefficients."""

import numpy as np

from jaxbeta.runtime.arrays import collinearity_limit


def check_independent(matrix: np.ndarray, names: list[str], weights: np.ndarray, part: str) -> None:
    if not names:
        raise ValueError(f"The {part} part of the formula has no terms. Write 1 for a constant.")
    weighted = matrix * np.sqrt(weights)[:, None]
    weighted /= np.maximum(np.abs(weighted).max(axis=0), np.finfo(float).tiny)
    weighted /= np.maximum(np.linalg.norm(weighted, axis=0), 1)
    triangle = np.asarray(np.linalg.qr(weighted, mode="r"))
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) <= collinearity_limit(matrix.dtype))
    if dependent.size:
        j = dependent[0]
        mix = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        others = [name for name, share in zip(names, mix, strict=False) if abs(share) > 1e-7]
        cause = (
            f"is a linear combination of {', '.join(others)}"
            if others
            else "is zero in every row fitted"
        )
        raise ValueError(
            f"The {part} part has collinear columns: {names[j]} {cause}. Remove one of the terms."
        )
