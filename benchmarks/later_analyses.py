"""The part `questions` of study.py: do the plain questions and second models cover, on labels that were
drawn for another model? Each truth comes from all rows, by pandas, scikit-learn or statsmodels."""

import time
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from report import print_table
from sklearn.metrics import roc_auc_score

import osumcs_jax as ox

COVARIATES = "age + female + race + education + ever_smoker"
STUDIES = {"obese": ("obese_self", "binomial"), "bmi": ("bmi_self", "gaussian")}
# Each is (the study's column, formula, family, subset).
SECOND_MODELS = {
    "other covariates": ("obese", "obese ~ age + vigorous_activity + insured", "binomial", None),
    "transformed outcome": ("bmi", "np.log(bmi) ~ age + female + insured", "gaussian", None),
    "subgroup": ("obese", "obese ~ age + female + ever_smoker", "binomial", "age >= 50"),
}
TRUE_VALUES = {
    "prevalence": lambda rows: rows.obese.mean(),
    "mean": lambda rows: rows.bmi.mean(),
    "sensitivity": lambda rows: rows.obese_self[rows.obese == 1].mean(),
    "specificity": lambda rows: 1 - rows.obese_self[rows.obese == 0].mean(),
    "ppv": lambda rows: rows.obese[rows.obese_self == 1].mean(),
    "npv": lambda rows: 1 - rows.obese[rows.obese_self == 0].mean(),
    "agreement": lambda rows: (rows.obese == rows.obese_self).mean(),
    "auc": lambda rows: roc_auc_score(rows.obese, rows.bmi_self),
    "bias": lambda rows: (rows.bmi_self - rows.bmi).mean(),
    "correlation": lambda rows: rows.bmi.corr(rows.bmi_self),
}
MEANS_BY, ACCURACY_BY = "race", "female"

Interval = tuple[str, str, str, float, float]  # The kind of analysis, its quantity, the group, and the ends.


def truths(data: pd.DataFrame) -> dict[tuple[str, str], float]:
    found = {}
    for measure, value in TRUE_VALUES.items():
        by = MEANS_BY if measure in ("prevalence", "mean") else ACCURACY_BY
        groups = {str(level): value(rows) for level, rows in data.groupby(by)}
        pairs = {f"{one} - {other}": groups[one] - groups[other] for one in groups for other in groups}
        found |= {(measure, name): true for name, true in {"(all)": value(data), **groups, **pairs}.items()}
    for name, (_, formula, family, subset) in SECOND_MODELS.items():
        rows = data if subset is None else data.query(subset)
        fit = smf.glm(formula, rows, family=getattr(sm.families, family.capitalize())()).fit()
        found |= {(name, term): coef for term, coef in fit.params.items()}
    return found


def replay(
    data: pd.DataFrame, sizes: Sequence[int], method: str, target: str, seed: int
) -> Iterator[Interval]:
    if target == "population":
        data = data.sample(frac=1, replace=True, random_state=seed)
    studies, settings = {}, {"method": method, "target": target, "seed": seed}
    for column, (surrogate, family) in STUDIES.items():
        keep = ["vigorous_activity", "insured", "bmi_self"]
        studies[column] = study = ox.Study.from_formula(
            f"{column} ~ {COVARIATES}", data, surrogate=surrogate, family=family, keep=keep, **settings
        )
        for size in sizes:
            ids = study.draw(size)
            study.record(ids, data[column].to_numpy()[ids])
        means = study.mean(by=MEANS_BY)
        for row in means.to_frame().itertuples():
            yield "means", row.measure, row.group, row.lower, row.upper
        for row in means.differences().itertuples():
            yield "differences", row.measure, f"{row.group} - {row.versus}", row.lower, row.upper
        accuracy = study.accuracy(surrogate=list(dict.fromkeys([surrogate, "bmi_self"])), by=ACCURACY_BY)
        for row in accuracy.to_frame().itertuples():
            yield "accuracy", row.measure, row.group, row.lower, row.upper
    for name, (column, formula, family, subset) in SECOND_MODELS.items():
        fit = studies[column].fit(formula=formula, family=family, subset=subset)
        for term, ends in zip(fit.names, fit.conf_int(), strict=True):
            yield "second models", name, term, *ends


def replay_analyses(
    data: pd.DataFrame, seeds: range, sizes: Sequence[int], method: str, target: str
) -> pd.Series:
    """Print the coverage of each quantity and of each kind of analysis, and return the second."""
    true, start = truths(data), time.process_time()
    runs = pd.DataFrame(
        [(seed, *interval) for seed in seeds for interval in replay(data, sizes, method, target, seed)],
        columns=["seed", "analysis", "quantity", "group", "lower", "upper"],
    )
    runs["true"] = [true[key] for key in zip(runs["quantity"], runs["group"], strict=True)]
    runs["covered"] = runs["true"].between(runs["lower"], runs["upper"])  # A failure misses.

    def rows(keys: list[str]) -> Iterator[dict[str, object]]:
        for names, part in runs.groupby(keys, sort=False):
            by_seed, each = (part.groupby(by)["covered"].mean() for by in ("seed", ["quantity", "group"]))
            yield dict(zip(keys, names, strict=True)) | {
                "intervals": len(each),
                "coverage": f"{by_seed.mean():.3f}",
                "Monte Carlo error": f"{by_seed.sem():.3f}",
                "lowest": f"{each.min():.3f}",
                "highest": f"{each.max():.3f}",
                "failed": np.isnan(part["lower"]).sum(),
            }

    print_table(f"{method}, {target}, {len(seeds)} replays", rows(["analysis", "quantity"]))
    print_table("In all", rows(["analysis"]))
    print(f"\n{time.process_time() - start:.0f} CPU-seconds")
    return runs.groupby("analysis")["covered"].mean()
