"""Linear combinations of coefficients, as users write them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def contrast_matrix(argument: str, contrast: Any, names: Sequence[str]) -> np.ndarray:
    """One row for each contrast, from a name, a {name: multiplier} mapping, a list of those, or numbers.

    A flat list of numbers is one contrast with a multiplier for every coefficient.
    """
    matrix: np.ndarray
    items = [contrast] if isinstance(contrast, str | Mapping) else contrast
    if isinstance(items, list | tuple) and all(isinstance(item, str | Mapping) for item in items):
        matrix = np.zeros((len(items), len(names)))
        for row, item in zip(matrix, items, strict=True):
            for name, multiplier in ({item: 1.0} if isinstance(item, str) else item).items():
                if name not in names:
                    raise ValueError(
                        f"Unknown coefficient {name!r} in {argument}. Choose from: {list(names)}."
                    )
                row[list(names).index(name)] = multiplier
    else:
        try:
            matrix = np.atleast_2d(np.asarray(items, float))
        except (TypeError, ValueError):
            matrix = np.empty(0)
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not np.isfinite(matrix).all():
        raise ValueError(
            f"{argument} must be names of coefficients, such as [{names[-1]!r}], or finite numbers with one "
            f"column for each of the {len(names)} coefficients."
        )
    if not (len(matrix) and matrix.any(1).all()):
        raise ValueError(f"{argument} is empty or has a row of zeros. Give each contrast a coefficient.")
    return matrix
