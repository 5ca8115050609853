"""Two peers for costly covariates, in plain NumPy, for gaussian and logistic models.

Both use the GLM fitted with each costly column replaced by its surrogate. Each comes in two variants, and
the benchmark reports whichever did better on a case.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

_STRATA = 16
_LEAST_IN_STRATUM = 2


class Table(NamedTuple):
    X: np.ndarray
    y: np.ndarray

    def take(self, rows: np.ndarray) -> "Table":
        return Table(self.X[rows], self.y[rows])


def fit(family: str, table: Table, weight: np.ndarray | float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, NaN if Newton's method fails, and each row's influence on them."""
    X, y = table
    coef = np.zeros(X.shape[1])
    for _ in range(30):
        mean = expit(X @ coef) if family == "binomial" else X @ coef
        curvature = mean * (1 - mean) if family == "binomial" else np.ones(len(y))
        influence = (X * (y - mean)[:, None]) @ np.linalg.pinv((X.T * (weight * curvature)) @ X)
        step = (influence.T * weight).sum(1)
        coef = coef + step
        if np.abs(step).max() < 1e-8:
            return coef, influence
    return coef * np.nan, influence


class Peers:
    """`true` is read on sampled rows only."""

    def __init__(self, family: str, true: Table, proxy: Table) -> None:
        self.family, self.true, self.proxy, self.size = family, true, proxy, len(true.y)
        self.proxy_coef, self.proxy_influence = fit(family, proxy)
        self.stratum = _stratify(np.linalg.norm(self.proxy_influence, axis=1))
        self.members = [np.flatnonzero(self.stratum == each) for each in range(self.stratum.max() + 1)]

    def predict_then_debias(self, labels: int, random: np.random.Generator, diagonal: bool) -> np.ndarray:
        """A uniform sample's fit, less the proxy's error on it times a diagonal or a full matrix."""
        rows = random.choice(self.size, labels, replace=False)
        coef, influence = fit(self.family, self.true.take(rows))
        proxy_coef, proxy_influence = fit(self.family, self.proxy.take(rows))
        cross, own = influence.T @ proxy_influence, proxy_influence.T @ proxy_influence
        tuning = np.diag(np.diag(cross) / np.diag(own)) if diagonal else cross @ np.linalg.pinv(own)
        return coef + np.nan_to_num(tuning @ (self.proxy_coef - proxy_coef))

    def neyman_and_raking(self, sizes: list[int], random: np.random.Generator) -> np.ndarray:
        """Stratified waves, then weights raked to the totals of the surrogates' influence functions.

        The first wave is allocated by the size of those functions, which did better than their spread, and
        later ones by what they leave unexplained of the labels' own.
        """
        queues = [random.permutation(members) for members in self.members]
        sizes_of = np.array([len(members) for members in self.members])
        spread = np.array([(self.proxy_influence[members] ** 2).sum(1).mean() for members in self.members])
        counts = np.minimum(_LEAST_IN_STRATUM, sizes_of)
        for total in np.cumsum(sizes):
            counts = _allocate(sizes_of, np.sqrt(spread), counts, total)
            rows = np.concatenate([queue[:count] for queue, count in zip(queues, counts, strict=True)])
            weight = self._rake(rows, (sizes_of / counts)[self.stratum[rows]])
            coef, influence = fit(self.family, self.true.take(rows), weight)
            spread = self._unexplained(rows, weight, influence, spread)
        return coef

    def _auxiliaries(self, rows: np.ndarray) -> np.ndarray:
        scaled = self.proxy_influence[rows] / self.proxy_influence.std(0)
        return np.column_stack([np.eye(len(self.members))[self.stratum[rows]], scaled])

    def _rake(self, rows: np.ndarray, weight: np.ndarray) -> np.ndarray:
        known = self._auxiliaries(rows)
        totals = np.r_[np.bincount(self.stratum), np.zeros(self.proxy_influence.shape[1])]
        for _ in range(50):
            step = known @ np.linalg.lstsq((known.T * weight) @ known, totals - weight @ known)[0]
            weight = weight * np.exp(step / max(1, np.abs(step).max()))
            if np.abs(step).max() < 1e-8:
                break
        return weight

    def _unexplained(
        self, rows: np.ndarray, weight: np.ndarray, influence: np.ndarray, before: np.ndarray
    ) -> np.ndarray:
        """Each stratum's residual variance, averaged with the earlier guess, since few labels show it."""
        known, root = self._auxiliaries(rows), np.sqrt(weight)[:, None]
        left = influence - known @ np.linalg.lstsq(known * root, influence * root)[0]
        seen = np.bincount(self.stratum[rows], (left**2).sum(1)) / np.bincount(self.stratum[rows])
        sizes = np.bincount(self.stratum)
        return seen / (sizes @ seen) + before / (sizes @ before)


def _stratify(norm: np.ndarray) -> np.ndarray:
    """Cut the rows by the size of their influence, into parts with equal shares of its total."""
    order, parts = np.argsort(norm), np.zeros(len(norm), int)
    parts[order] = np.minimum(_STRATA * np.cumsum(norm[order]) / norm.sum(), _STRATA - 1)
    return np.unique(parts, return_inverse=True)[1]


def _allocate(sizes: np.ndarray, spread: np.ndarray, least: np.ndarray, total: int) -> np.ndarray:
    """Whole-number Neyman allocation: each label goes where it lowers the variance most."""
    counts = least.copy()
    for _ in range(total - counts.sum()):
        counts[np.where(counts < sizes, sizes * spread / np.sqrt(counts * (counts + 1)), -1).argmax()] += 1
    return counts
