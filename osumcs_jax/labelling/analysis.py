"""Any model on a study's labels: the one route from its contents, a formula and a family to a result."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from osumcs_jax.labelling.engine import Engine
from osumcs_jax.labelling.joining import joined_by_id
from osumcs_jax.labelling.naive import naive_fit
from osumcs_jax.labelling.sample import labelled_sample
from osumcs_jax.messages import counted, warn

if TYPE_CHECKING:
    from osumcs_jax.estimation.results import Result


def fit_model(
    study: Engine,
    formula: str | None = None,
    family: Any = None,
    *,
    subset: str | None = None,
    data: Any = None,
    drop_missing: bool = False,
    adjust_missing: bool = False,
    naive: bool = False,
) -> Result:
    """The arguments are those of `Study.fit`. Neither the study nor its probabilities change."""
    contents = study.contents
    sampling, notes = labelled_sample(contents, adjust_missing)
    if dropped := contents.pool.dropped:
        notes.append(f"The pool leaves out {counted(dropped, 'row')} with missing covariates.")
    engine = other_model(study, formula, family, subset, data, drop_missing)
    result = engine.fit(sampling)
    warn(notes)
    result = replace(result, notes=(*contents.notes, *result.notes, *notes))
    return replace(result, naive=naive_fit(engine)) if naive else result


def other_model(
    study: Engine, formula: str | None, family: Any, subset: str | None, data: Any, drop_missing: bool
) -> Engine:
    if formula is None and subset is None and data is not None:
        raise ValueError("A table to join serves another formula or a subset. Give one of those too.")
    if formula is None and subset is None and family is None:
        return study
    contents, settings = study.contents, study.settings
    if formula is not None or subset is not None:
        from osumcs_jax.formulas.second import second_model

        joined = None if data is None else joined_by_id(contents.pool, data)
        contents = replace(contents, pool=second_model(contents.pool, formula, subset, joined, drop_missing))
        if not isinstance(settings.criterion, str) and contents.pool.names("x") != study.contents.pool.names(
            "x"
        ):
            settings = replace(settings, criterion="standardized")
    return Engine(contents, study.family if family is None else family, settings)
