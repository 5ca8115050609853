"""Two published peers, each as a `Method` in plain NumPy."""

from functools import partial
from typing import Any

import numpy as np
from peers import MEAN, VARIANCE, fit_numpy, forest
from scipy.special import ndtri
from sklearn.linear_model import LogisticRegression, Ridge

import osumcs_jax as ox

_FOLDS = 5


def predictions(sample: Any) -> np.ndarray:
    """A regression of y on the surrogate and covariates, cross-fitted within the labelled rows."""
    family, labelled = sample.family.name, np.flatnonzero(sample.weights)
    features = np.column_stack([sample.X, sample.s])
    features = (features - features.mean(0)) / np.where(features.std(0) > 0, features.std(0), 1)
    predicted, own = np.zeros(len(features)), np.zeros(len(labelled))
    for held_out in np.arange(len(labelled)) % _FOLDS == np.arange(_FOLDS)[:, None]:
        model = LogisticRegression(C=10, solver="newton-cholesky") if family == "binomial" else Ridge(0.1)
        model.fit(features[labelled[~held_out]], sample.y[labelled[~held_out]])
        fold = model.predict_proba(features)[:, 1] if family == "binomial" else model.predict(features)
        predicted += fold / _FOLDS
        own[held_out] = fold[labelled[held_out]]
    predicted[labelled] = own
    return predicted.clip(0) if family == "poisson" else predicted


def _ppi(sample: Any, calibrated: bool) -> tuple[np.ndarray, np.ndarray]:
    import ppi_py  # It silences every warning, so only the runs that need it load it.

    intervals = {"binomial": "logistic", "gaussian": "ols", "poisson": "poisson"}[sample.family.name]
    X, s, known = sample.X, predictions(sample) if calibrated else sample.s[:, 0], sample.weights > 0
    parts = X[known], sample.y[known], s[known], X[~known], s[~known]
    low, high = getattr(ppi_py, f"ppi_{intervals}_ci")(*parts, alpha=0.05)
    return (low + high) / 2, np.diag((high - low) / (2 * ndtri(0.975))) ** 2


def ppi_plus_plus(*, calibrated: bool) -> ox.Method:
    """ppi-python on a uniform sample. A surrogate on another scale than y must be `calibrated`."""
    return ox.Method("PPI++", "uniform_total", estimator=partial(_ppi, calibrated=calibrated), jit=False)


def _inverse_information(family: str, X: np.ndarray, coef: np.ndarray) -> np.ndarray:
    return np.linalg.inv(X.T * VARIANCE[family](MEAN[family](X @ coef)) @ X)


def _active_design(sample: Any) -> np.ndarray:
    """The model's uncertainty, times how far a row moves the coefficients."""
    family, X, predicted, known = sample.family.name, sample.X, predictions(sample), sample.weights > 0
    if family == "binomial":
        uncertainty = np.sqrt(predicted * (1 - predicted))
    else:
        features = np.column_stack([X, sample.s, predicted])
        errors = np.abs(sample.y - predicted)[known]
        uncertainty = (
            forest(int(sample.random.integers(2**31))).fit(features[known], errors).predict(features)
        )
    inverse = _inverse_information(family, X, fit_numpy(family, X, predicted, np.ones(len(X))))
    return uncertainty * np.linalg.norm(X @ inverse, axis=1)


def _active_estimator(sample: Any) -> tuple[np.ndarray, np.ndarray]:
    family, X, predicted = sample.family.name, sample.X, predictions(sample)
    errors = np.nan_to_num(sample.y - predicted)
    imputed = predicted + sample.weights * errors
    coef = fit_numpy(family, X, imputed, np.ones(len(X)))
    squares = sample.weights * (sample.weights - 1) * errors**2
    if sample.target == "population":
        squares = (imputed - MEAN[family](X @ coef)) ** 2
    inverse = _inverse_information(family, X, coef)
    return coef, inverse @ (X.T * squares @ X) @ inverse


# Zrnic & Candès (2024), given what helps it most: the pilot's labels count, the model is refitted on every
# label, and half of the design is uniform, which steadies its weights.
ACTIVE = ox.Method(
    "active", design=_active_design, estimator=_active_estimator, jit=False, options=ox.Options(mix=0.5)
)
