"""What a fit or a study returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from osumcs_jax.core.families import Family
from osumcs_jax.core.status import Status
from osumcs_jax.estimation.contrasts import contrast_matrix
from osumcs_jax.estimation.description import ModelDescription
from osumcs_jax.estimation.intervals import critical_value, joint_p, two_sided_p
from osumcs_jax.estimation.validation import as_matrix, as_numbers, as_vector, check_finite
from osumcs_jax.messages import printable
from osumcs_jax.runtime.devices import computing


class WaldTest(NamedTuple):
    """Each contrast's estimate and standard error, and the joint chi-square test."""

    estimate: np.ndarray
    se: np.ndarray
    statistic: float
    df: int
    p_value: float


def normal_quantile(level: float) -> float:
    return float(critical_value(level))


class WorkingFit(NamedTuple):
    """A fit to centred and scaled columns. Users' coefficients are `to_user` times these."""

    to_user: np.ndarray
    coef: np.ndarray
    cov: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """GLM coefficients with sandwich errors, as NumPy float64. A failed fit has NaN, and a status.

    Attributes:
        coef, cov, names: The coefficients, their covariance and their names.
        status: "converged", "separated", "singular", "non-finite" or "out of steps".
        notes: Every warning that was raised about this result.
        labels: The labels spent, including any that the estimate leaves out.
        rows, probabilities, outcomes: The rows in the estimate, their inclusion probabilities and labels.
        uniform_equivalent: How many uniformly drawn labels would give the same precision, by the
            design's criterion. NaN for `fit_glm`.
    """

    coef: np.ndarray
    cov: np.ndarray
    names: tuple[str, ...]
    status: str
    notes: tuple[str, ...]
    family: Family
    method: str
    target: str
    labels: int
    rows: np.ndarray
    probabilities: np.ndarray
    outcomes: np.ndarray
    uniform_equivalent: float = np.nan
    df: float = np.inf
    thin: tuple[str, ...] = ()
    description: ModelDescription = field(default_factory=ModelDescription)
    _working: WorkingFit | None = None
    _columns: tuple[str, ...] | None = None  # What X called its columns, if anything.
    _has_offset: bool = False
    _encode: Callable[[Any], tuple[np.ndarray, np.ndarray | None]] | None = None  # A formula's columns.

    @property
    def se(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.cov).clip(0))

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED.label

    def conf_int(self, level: float = 0.95) -> np.ndarray:
        """Wald intervals, shaped (coefficients, 2)."""
        return self.coef[:, None] + critical_value(level, self.df) * np.outer(self.se, [-1, 1])

    def to_frame(self, level: float = 0.95, ratios: bool = False) -> pd.DataFrame:
        """A row for each term. `ratios` adds exp(coef) and its interval, for logit and log links."""
        lower, upper = self.conf_int(level).T
        with np.errstate(divide="ignore", invalid="ignore"):
            z = self.coef / self.se
        frame = pd.DataFrame(
            {
                "coef": self.coef,
                "se": self.se,
                "z": z,
                "p_value": two_sided_p(z, self.df),
                "lower": lower,
                "upper": upper,
            },
            index=pd.Index(self.names, name="term"),
        )
        if ratios:
            frame[[self._ratio_name(), "ratio_lower", "ratio_upper"]] = np.exp(
                frame[["coef", "lower", "upper"]]
            )
        return frame

    def summary(self, level: float = 0.95, ratios: bool = False) -> str:
        """The table of coefficients as text, with the labels spent and any warnings."""
        frame = self.to_frame(level, ratios).rename(index=printable).rename_axis(None)
        lines = [
            f"{printable(self.family.name)} GLM by {self.method}: {self.labels:,} labels, {self.status}",
            f"{100 * level:g}% intervals for the {self.target}",
            frame.to_string(float_format="{:.4g}".format),
        ]
        if np.isfinite(self.uniform_equivalent):
            lines.append(f"As precise as about {self.uniform_equivalent:,.0f} uniformly drawn labels.")
        return "\n".join([*lines, *(f"Warning: {printable(note)}" for note in self.notes)])

    def __repr__(self) -> str:
        return self.summary()

    def wald_test(self, contrast: Any, value: Any = 0.0) -> WaldTest:
        """Test L β = value. L is a name, a {name: multiplier} mapping, a list of those, or a matrix."""
        matrix = contrast_matrix("contrast", contrast, self.names)
        value = as_numbers("value", value).reshape(-1)
        if len(value) not in (1, len(matrix)):
            raise ValueError(
                f"value has {len(value)} entries for {len(matrix)} contrasts. Give one, or one each."
            )
        estimate, cov = matrix @ self.coef, matrix @ self.cov @ matrix.T
        se = np.sqrt(np.diagonal(cov).clip(0))
        if not (se > 0).all():
            return WaldTest(estimate, se, np.nan, len(matrix), np.nan)
        z = (estimate - value) / se
        solved, _, rank, _ = np.linalg.lstsq(cov / np.outer(se, se), z, rcond=1e-12)
        statistic = float(z @ solved)
        return WaldTest(estimate, se, statistic, int(rank), joint_p(statistic, int(rank), self.df))

    def predict(self, X: Any, offset: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The mean outcome at new rows, with a confidence interval. A formula study takes a table."""
        if self._encode is not None:
            X, encoded_offset = self._encode(X)
            offset = encoded_offset if offset is None else offset
        elif isinstance(X, pd.DataFrame) and set(self.names) <= set(X.columns):
            X = X[list(self.names)]
        matrix = as_matrix("X", np.atleast_2d(as_numbers("X", X)))
        if matrix.shape[1] != len(self.coef):
            raise ValueError(f"X has {matrix.shape[1]} columns but the model has {len(self.coef)}.")
        if self._has_offset and offset is None:
            raise ValueError("The model has an offset, so pass offset for the new rows (zeros give rates).")
        check_finite("X", matrix, self.names)
        eta = matrix @ self.coef + (0.0 if offset is None else as_vector("offset", offset, len(matrix)))
        margin = critical_value(level, self.df) * np.sqrt(((matrix @ self.cov) * matrix).sum(1).clip(0))
        mean, *ends = self._mean(np.stack([eta, eta - margin, eta + margin]))
        return pd.DataFrame({"mean": mean, "lower": np.min(ends, axis=0), "upper": np.max(ends, axis=0)})

    def _mean(self, eta: np.ndarray) -> np.ndarray:
        with computing():
            return np.asarray(self.family.mean(jnp.asarray(eta)))

    def _ratio_name(self) -> str:
        eta = np.array([-1.0, 0.5, 2.0])
        for name, mean in (("odds_ratio", 1 / (1 + np.exp(-eta))), ("rate_ratio", np.exp(eta))):
            if np.allclose(self._mean(eta), mean):
                return name
        raise ValueError(f"Ratios need a logit or a log link, and the {self.family.name} family has neither.")
