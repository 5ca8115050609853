"""The bundled data."""

from importlib.resources import files

import numpy as np
import pandas as pd


def load_nhanes() -> pd.DataFrame:
    """4,946 adults of NHANES 2017-2018 (CDC/NCHS), with measured and self-reported BMI and obesity.

    There are no survey weights, so results are not estimates for the US population.
    """
    with (files("osumcs_jax") / "data" / "nhanes_bmi.csv").open() as file:
        return pd.read_csv(file)


def standardized_design(data: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """An intercept, indicators for text columns, and every other column at mean 0 and variance 1."""
    numeric = data[columns].select_dtypes("number")
    parts = [pd.DataFrame({"intercept": np.ones(len(data))}, index=data.index)]
    parts.append((numeric - numeric.mean()) / numeric.std(ddof=0))
    if text := [name for name in columns if name not in numeric]:
        parts.append(pd.get_dummies(data[text], drop_first=True, dtype=float))
    return pd.concat(parts, axis=1)
