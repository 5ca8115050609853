"""From a formula and a table to a model matrix, through formulaic."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from osumcs_jax.formulas.cells import as_frame, cite, clean_column, place, read_numbers, select
from osumcs_jax.formulas.expressions import ADDED_FUNCTIONS, MAX_COLUMNS, Expression
from osumcs_jax.formulas.ids import id_text
from osumcs_jax.formulas.pool_tables import OUTCOME_SCALES
from osumcs_jax.messages import listed, printable, quoted

MAX_CELLS = 500_000_000
_MAX_EXPANDED_TERMS = 100_000
_SCALED_OUTCOME = re.compile(rf"(?:np\.)?({'|'.join(OUTCOME_SCALES)})\((\w+|`[^`]+`)\)")
_TOO_WIDE = f"The limit on a model's columns is {MAX_COLUMNS:,}. Merge rare categories, or drop terms."


@contextmanager
def _explained(formula: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except DataMismatchWarning as warning:
        unknown = re.search(r"\{.*\}", str(warning))
        raise ValueError(
            f"The table has categories that the model lacks: {printable(unknown[0] if unknown else warning)}."
        ) from None
    except (FormulaicError, SyntaxError, RecursionError, TypeError, KeyError, IndexError) as error:
        reason = str(error).strip().split("\n")[0]
        raise ValueError(f"The formula {quoted(formula)} cannot be used: {printable(reason)}") from None


def _most_terms(node: Any) -> float:
    """A bound on the terms that a parsed formula expands to, since expanding a*b*...*z would not end."""
    if not hasattr(node, "operator"):
        return 1
    symbol = node.operator.symbol
    sizes = [_most_terms(argument) for argument in node.args]
    if symbol in ("**", "^"):
        power = str(node.args[1])
        size = sizes[0] ** min(int(power), 20) if power.isdigit() else sizes[0]
    elif symbol in ("*", ":"):
        size = math.prod(sizes) + (sum(sizes) if symbol == "*" else 0)
    else:
        size = sum(sizes)
    return min(size, _MAX_EXPANDED_TERMS + 1)


class ModelFormula:
    """A parsed and checked formula. `available` are the columns that a dot stands for."""

    def __init__(self, text: str, available: Sequence[str] = ()) -> None:
        self.text = text
        if not isinstance(text, str) or not text.partition("~")[0].strip() or "~" not in text:
            raise ValueError(f"The formula {quoted(text)} needs an outcome, as in 'obese ~ age + race'.")
        with _explained(text):
            context = {"__formulaic_variables_available__": list(available)}
            parser = DefaultFormulaParser()
            self.has_dot = any(token.token == "." for token in parser.get_tokens(text))
            if _most_terms(parser.get_ast(text, context=dict(context))) > _MAX_EXPANDED_TERMS:
                raise ValueError(f"The formula expands to too many terms. {_TOO_WIDE}")
            parsed: Any = formulaic.Formula(text, _context=context)
            if not all(
                isinstance(getattr(parsed, side, None), formulaic.SimpleFormula) for side in ("lhs", "rhs")
            ):
                raise ValueError(f"The formula {quoted(text)} must have one part on each side of the ~.")
            self.outcome, self.outcome_scale = _outcome(parsed.lhs)
            self.terms = parsed.rhs
            self.columns, self.categories = self._read_columns()
        if self.outcome in self.columns:
            raise ValueError(f"The outcome {quoted(self.outcome)} is on both sides of the formula.")

    def _read_columns(self) -> tuple[list[str], set[str]]:
        columns, categories = [], set()
        for term in self.terms:
            for factor in term.factors:
                if factor.eval_method.value == "lookup":
                    columns.append(factor.expr)
                elif factor.eval_method.value == "python":
                    expression = Expression(factor.expr)
                    columns += expression.columns
                    categories |= expression.categories
                    if re.search(r"\boffset\(", factor.expr) and not _is_offset(term):
                        raise ValueError(
                            "offset() must be a term of its own, as in 'y ~ x + offset(log(t))'."
                        )
        return list(dict.fromkeys(columns)), categories


def _outcome(terms: Any) -> tuple[str, str | None]:
    factors = [factor for term in terms for factor in term.factors]
    if len(factors) == 1:
        if factors[0].eval_method.value == "lookup":
            return factors[0].expr, None
        if scaled := _SCALED_OUTCOME.fullmatch(factors[0].expr):
            return scaled[2].strip("`"), scaled[1]
    raise ValueError(
        f"The left of the formula must name one outcome, alone or inside {', '.join(OUTCOME_SCALES)}."
    )


def _is_offset(term: Any) -> bool:
    return len(term.factors) == 1 and term.factors[0].expr.startswith("offset(")


class Encoder:
    """Turns tables into model matrices with the levels, centres and knots of the pool."""

    def __init__(self, formula: ModelFormula, covariates: pd.DataFrame) -> None:
        self._formula = formula
        self._types = covariates.iloc[:0]
        data = self._prepared(covariates)
        with _explained(formula.text):
            self._check_size(data)
            matrix = formulaic.model_matrix(
                formula.terms, data, context=ADDED_FUNCTIONS, output="numpy", na_action="ignore"
            )
        self._spec: Any = matrix.model_spec
        columns = self._spec.column_names
        self._offsets = [
            i for term, found in self._spec.term_indices.items() if _is_offset(term) for i in found
        ]
        self.names = [name for i, name in enumerate(columns) if i not in self._offsets]
        if not self.names:
            raise ValueError(f"The formula {quoted(formula.text)} leaves no coefficient to estimate.")
        if len(self.names) > MAX_COLUMNS:
            raise ValueError(f"The model has {len(self.names):,} columns. {_TOO_WIDE}")
        self.X, self.offset = self._split(matrix, covariates.index)

    def __call__(self, table: Any) -> tuple[np.ndarray, np.ndarray | None]:
        covariates = conform(as_frame(table), self._types, allow_missing=False)
        with _explained(self._formula.text):
            matrix = self._spec.get_model_matrix(self._prepared(covariates), context=ADDED_FUNCTIONS)
        return self._split(matrix, covariates.index)

    def _prepared(self, covariates: pd.DataFrame) -> pd.DataFrame:
        data = covariates.reset_index(drop=True).copy()
        for name in self._formula.categories:
            # So that a term is named C(stage)[T.2], not C(stage)[T.2.0].
            if data[name].dtype.kind == "f" and (data[name] % 1 == 0).all():
                data[name] = data[name].astype(np.int64)
        return data

    def _check_size(self, data: pd.DataFrame) -> None:
        """Refuse a model that is too wide before building it, from the width of each factor."""
        factors = {factor for term in self._formula.terms for factor in term.factors}
        sizes = {factor.expr: _factor_size(factor, data) for factor in factors}
        least = 0
        for term in self._formula.terms:
            widths = [sizes[factor.expr] for factor in term.factors]
            if _is_offset(term) and widths != [(1, 1)]:
                raise ValueError(f"The term {quoted(term)} must be one column of numbers.")
            spanned = math.prod(full for full, _ in widths)
            if spanned > MAX_COLUMNS:
                raise ValueError(f"The term {quoted(term)} spans {spanned:,} columns. {_TOO_WIDE}")
            least += 0 if _is_offset(term) else math.prod(reduced for _, reduced in widths)
        if least > MAX_COLUMNS:
            raise ValueError(f"The model has at least {least:,} columns. {_TOO_WIDE}")
        if least * len(data) > MAX_CELLS:
            raise ValueError(f"The model matrix would have over {MAX_CELLS:,} cells. Use a part of the pool.")

    def _split(self, matrix: Any, index: pd.Index) -> tuple[np.ndarray, np.ndarray | None]:
        try:
            values = np.asarray(matrix, dtype=np.float64)
        except ValueError:
            raise ValueError(
                "A term of the formula gives text. Put it in C() to make it a category."
            ) from None
        for name, finite in zip(self._spec.column_names, np.isfinite(values).T, strict=True):
            if not finite.all():
                rows = listed(place(index, row) for row in np.flatnonzero(~finite))
                raise ValueError(
                    f"The term {quoted(name)} is not a finite number on {rows}. Check its inputs."
                )
        if not self._offsets:
            return values, None
        return np.delete(values, self._offsets, axis=1), values[:, self._offsets].sum(axis=1)


def _factor_size(factor: Any, data: pd.DataFrame) -> tuple[int, int]:
    """The columns of a factor in full, and with a reference level left out."""
    if factor.eval_method.value == "literal":
        return 1, 1
    if factor.eval_method.value == "lookup":
        values = data[factor.expr]
    else:
        names = {**TRANSFORMS, **ADDED_FUNCTIONS, **dict(data.items())}
        try:
            values = stateful_eval(factor.expr, names, None, None, None)
        except Exception:  # building the matrix fails in the same way, and says why
            return 1, 1
    plain = getattr(values, "__wrapped__", values)
    declared = factor.expr.startswith("C(")
    if declared or isinstance(getattr(plain, "dtype", None), pd.CategoricalDtype):
        levels = pd.Series(plain).nunique()
        return levels, levels - 1
    width = len(plain) if isinstance(plain, dict) else np.shape(plain)[1] if np.ndim(plain) == 2 else 1
    return width, width


def conform(table: pd.DataFrame, like: pd.DataFrame, allow_missing: bool) -> pd.DataFrame:
    """The columns of `like`, taken from another table and given the same types."""
    columns = {}
    for name, column in select(table, like.columns).items():
        dtype = like[name].dtype
        if isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind not in "iuf":
            cleaned = clean_column(column, category=True)
            text = id_text(cleaned if cleaned.dtype == "category" else column)
            values = text.mask(cleaned.isna().to_numpy()).astype(object)
        else:
            numbers, words = read_numbers(column, yes_no=True)
            if words.any():
                raise ValueError(f"Column {quoted(name)} must hold numbers, not {cite(column, words)}.")
            values = pd.Series(numbers, index=column.index)
        if not allow_missing:
            if values.isna().any():
                raise ValueError(f"Column {quoted(name)} is missing values: {cite(column, values.isna())}.")
            if isinstance(dtype, pd.CategoricalDtype) and not values.isin(dtype.categories).all():
                unknown = cite(column, ~values.isin(dtype.categories))
                raise ValueError(f"Column {quoted(name)} has categories that the pool lacks: {unknown}.")
        columns[name] = values.astype("category" if allow_missing and dtype == "category" else dtype).array
    return pd.DataFrame(columns, index=table.index)
