"""Which Python expressions a formula may hold.

formulaic hands each expression to `eval`, and a study file may come from anyone. An expression is
therefore checked against a short list of pure functions before it is ever evaluated.
"""

import ast
from dataclasses import dataclass, field

import numpy as np
from formulaic.utils.code import sanitize_variable_names

from osumcs_jax.messages import quoted

MAX_COLUMNS = 1000

_BASES = {"bs", "cc", "cr", "cs", "poly"}
_STATEFUL = {*_BASES, "center", "scale", "standardize", "Q"}
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_FUNCTIONS = {*_STATEFUL, *_CONTRASTS, "C", "I", "offset", "log", "log2", "log10", "exp", "exp2", "exp10"}
# Common in R's formulas, but not among formulaic's transforms.
ADDED_FUNCTIONS = {"offset": lambda values: values, "sqrt": np.sqrt, "log1p": np.log1p, "abs": np.abs}
_MEMBERS = {
    "np": {name for name, member in vars(np).items() if isinstance(member, np.ufunc)}
    | {"where", "clip", "round", "isin", "pi", "e"},
    "contr": {"treatment", "sum", "helmert", "diff", "poly", "SAS", "custom"},
}
_PLAIN_NODES = (
    *(ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.keyword, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


@dataclass
class Expression(ast.NodeVisitor):
    """A checked expression, with the columns that it reads and those that it wraps in C()."""

    code: str
    columns: list[str] = field(default_factory=list)
    categories: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self._aliases: dict[str, str] = {}
        self.visit(ast.parse(sanitize_variable_names(self.code, {}, self._aliases), mode="eval"))

    def _refusal(self, node: ast.AST) -> ValueError:
        return ValueError(
            f"A formula may not use {quoted(ast.unparse(node) or self.code)}. It takes columns, arithmetic, "
            "comparisons, NumPy's elementwise functions and transforms such as C, I, log, scale, poly, bs "
            "and offset. Compute anything else as a column of the pool, and put a name with dots or spaces "
            "in `backticks`."
        )

    def generic_visit(self, node: ast.AST) -> None:
        if not isinstance(node, _PLAIN_NODES):
            raise self._refusal(node)
        super().generic_visit(node)

    def visit_Name(self, node: ast.Name) -> None:
        self.columns.append(self._aliases.get(node.id, node.id))

    def visit_Attribute(self, node: ast.Attribute) -> None:
        if not (isinstance(node.value, ast.Name) and node.attr in _MEMBERS.get(node.value.id, ())):
            raise self._refusal(node)

    def visit_Call(self, node: ast.Call) -> None:
        name = node.func.id if isinstance(node.func, ast.Name) else None
        if isinstance(node.func, ast.Attribute):
            self.visit_Attribute(node.func)
        elif name not in _FUNCTIONS and name not in ADDED_FUNCTIONS:
            raise self._refusal(node.func)
        # formulaic pastes the text of such a call between double quotes and evaluates that too.
        if name in _STATEFUL and {'"', "\\"} & set(ast.unparse(node)):
            raise self._refusal(node)
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        if name in _BASES:
            self._check_basis_size(node)
        first = len(self.columns)
        for position, argument in enumerate(arguments):
            if name == "Q":
                if not (isinstance(argument, ast.Constant) and isinstance(argument.value, str)):
                    raise self._refusal(node)
                self.columns.append(argument.value)
            elif not (name == "C" and position and getattr(argument, "id", None) in _CONTRASTS):
                self.visit(argument)
        if name == "C" and arguments and _is_column(arguments[0]):
            self.categories.add(self.columns[first])

    def _check_basis_size(self, node: ast.Call) -> None:
        sizes = [*node.args[1:2], *(word.value for word in node.keywords if word.arg in ("df", "degree"))]
        for size in sizes:
            if not (isinstance(size, ast.Constant) and size.value in (None, *range(MAX_COLUMNS + 1))):
                raise ValueError(
                    f"In {quoted(self.code)}, give the degree or df as a whole number up to {MAX_COLUMNS:,}, "
                    "the limit on a model's columns."
                )


def _is_column(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) or (isinstance(node, ast.Call) and ast.unparse(node.func) == "Q")
