"""Wilkinson formulas. formulaic parses them; nothing in one is ever run as code.

A transform is evaluated by walking its syntax tree, which may hold only column names, numbers,
arithmetic and the functions listed here.
"""

import ast
import operator
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from voxstat.arrays import Array
from voxstat.design import limits
from voxstat.errors import InputError, listing
from voxstat.tables.table import Use

Variables = Mapping[str, Array]

_SPACE = r"[\s\u200b\u2060\ufeff]"  # with the no-break and invisible ones of pasted text
_SPLINE_DEGREE = 3
_DEGREES = range(1, 21)  # of poly(), and the df of bs()
_TOO_DEEP = (RecursionError, MemoryError)  # as Python's parser reports it

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}


def _polynomials(x: Array, training: Array, degree: float) -> Array:
    from formulaic.transforms import poly

    state: dict[str, Any] = {}
    poly(training, int(degree), _state=state)
    return np.asarray(poly(x, int(degree), _state=state))


def _splines(x: Array, training: Array, df: float) -> Array:
    """Cubic B-splines with knots at quantiles, less the first, which the intercept replaces."""
    from scipy.interpolate import BSpline

    if df < _SPLINE_DEGREE:
        raise ValueError(f"df must be at least {_SPLINE_DEGREE}")
    # k knots carry k + degree - 1 splines, and df + 1 are needed.
    knots = np.quantile(training, np.linspace(0, 1, int(df) + 2 - _SPLINE_DEGREE))
    clamped = np.pad(knots, _SPLINE_DEGREE, "edge")
    basis = BSpline.design_matrix(x, clamped, _SPLINE_DEGREE, extrapolate=True)
    return basis.toarray()[:, 1:]


# Each takes new values and the training values, so that predictions use the training rows' state.
TRANSFORMS: dict[str, Callable[..., Array]] = {
    "I": lambda x, training: x,
    "log": lambda x, training: np.log(x),
    "log2": lambda x, training: np.log2(x),
    "log10": lambda x, training: np.log10(x),
    "exp": lambda x, training: np.exp(x),
    "sqrt": lambda x, training: np.sqrt(x),
    "abs": lambda x, training: np.abs(x),
    "center": lambda x, training: x - training.mean(),
    "scale": lambda x, training: (x - training.mean()) / training.std(ddof=1),
    "poly": _polynomials,
    "bs": _splines,
}


@dataclass(frozen=True)
class Factor:
    """One operand of a term: a column, C(column), or a transform of columns."""

    code: str  # with each column's name replaced by a key of `columns`
    columns: tuple[tuple[str, str], ...]  # (key, name) pairs

    @property
    def label(self) -> str:
        return self.label_with(str)

    def label_with(self, rename: Callable[[str], str]) -> str:
        names = {key: rename(name) for key, name in self.columns}
        return re.sub(r"\w+", lambda word: names.get(word[0], word[0]), self.code)

    @property
    def use(self) -> Use:
        tree = ast.parse(self.code, mode="eval").body
        if isinstance(tree, ast.Name):
            return "bare"
        return "factor" if _function(tree) == "C" else "number"

    @property
    def variables(self) -> list[str]:
        return [column for _, column in self.columns]

    def evaluate(self, variables: Variables, training: Variables) -> Array:
        if self.use != "number":
            return variables[self.variables[0]]
        try:
            with np.errstate(all="ignore"):
                return self._value(ast.parse(self.code, mode="eval").body, variables, training)
        except (TypeError, ValueError, OverflowError, RecursionError) as error:
            raise InputError(f"Cannot compute '{self.label}' in the formula: {error}.") from None

    def _value(self, node: Any, variables: Variables, training: Variables) -> Any:
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return np.float64(node.value)
        if isinstance(node, ast.Name):
            return variables[dict(self.columns)[node.id]]

        def value_of(child: Any) -> Any:
            return self._value(child, variables, training)

        if isinstance(node, ast.UnaryOp):
            return _OPERATORS[type(node.op)](value_of(node.operand))
        if isinstance(node, ast.BinOp):
            return _OPERATORS[type(node.op)](value_of(node.left), value_of(node.right))
        x, *rest = map(value_of, node.args)
        named = {str(keyword.arg): value_of(keyword.value) for keyword in node.keywords}
        if not all(np.ndim(n) == 0 and n in _DEGREES for n in (*rest, *named.values())):
            raise ValueError(f"a degree or df must be a whole number from 1 to {_DEGREES[-1]}")
        fitted_on = x if variables is training else self._value(node.args[0], training, training)
        return TRANSFORMS[_function(node)](x, fitted_on, *rest, **named)


Term = tuple[Factor, ...]


def term_label(term: Term) -> str:
    return ":".join(factor.label for factor in term)


def split_formula(formula: str) -> tuple[str, str]:
    """The name on the left, and the terms on the right."""
    left, tilde, right = formula.partition("~")
    if not (tilde and bare_name(left) and right.strip()):
        raise InputError(f"The formula '{formula}' should look like 'dti ~ age + sex'.")
    return bare_name(left), right.strip()


def bare_name(text: str) -> str:
    """Without the spaces and backticks around it."""
    return re.sub(_SPACE, " ", text).strip(" `")


def parse_terms(text: str, column_names: Collection[str]) -> list[Term]:
    """The terms of a right-hand side, without the intercept."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    plain, quoted = _with_placeholders(text, column_names)
    limits.check_text(re.sub(r"_[0-9a-f]+_", "x", plain))  # a name's own brackets do not count
    plain = re.sub(_SPACE, " ", plain).replace("^", "**")
    plain = re.sub(r"(?<![\w.])(as\.)?factor\(", "C(", plain)  # as R spells it
    if "|" in plain:
        raise InputError(f"'{text}': a random term stands in brackets in --formula, as (1 | id).")
    if _raises_one_factor(plain):
        raise InputError(
            f"'{text}': outside I(), a power only crosses terms and would change nothing here. "
            "Write I(age**2), or poly(age, 2)."
        )
    formula = "_ ~ " + re.sub(r"\b(np|numpy)\.", "", plain)
    try:
        limits.check_expansion(DefaultFormulaParser().get_ast(formula))
        terms = list(Formula(formula).rhs)
    except InputError:
        raise
    except (FormulaicError, SyntaxError, AttributeError, ValueError, *_TOO_DEEP) as error:
        reason = str(error).split("\n")[0]
        raise InputError(f"Cannot read the terms '{text}': {reason}") from None
    if "1" not in terms:
        raise InputError(f"'{text}' removes the intercept, but the base point is always fitted.")
    try:
        return [
            tuple(_factor(factor.expr, quoted) for factor in term.factors)
            for term in terms
            if term != "1"
        ]
    except _TOO_DEEP:
        raise InputError(
            "A term of the formula has too much arithmetic. Compute it as a column of the table."
        ) from None


def _with_placeholders(text: str, column_names: Collection[str]) -> tuple[str, dict[str, str]]:
    """The text with an identifier for each name that is not one, and the name behind each.

    Such names are found with or without their backticks.
    """
    awkward = [name for name in column_names if not _is_plain(name) and re.search(r"[^\d.]", name)]
    longest_first = sorted(awkward, key=len, reverse=True)
    any_spaces = (re.escape(name).replace(r"\ ", _SPACE) for name in longest_first)
    patterns = ["`[^`]+`", *(rf"(?<!\w){name}(?!\w)" for name in any_spaces)]
    quoted: dict[str, str] = {}

    def placeholder(match: re.Match[str]) -> str:
        name = match[0].strip("`")
        key = f"_{name.encode().hex()}_"
        quoted[key] = name
        return key

    return re.sub("|".join(patterns), placeholder, text), quoted


def _is_plain(name: str) -> bool:
    """Whether both Python and formulaic, which stops at a vowel sign, read it as one name."""
    return name.isidentifier() and bool(re.fullmatch(r"\w+", name))


def _raises_one_factor(text: str) -> bool:
    """Whether a power stands on a lone column or transform, as in 'age**2'."""
    previous = None
    while text != previous:
        previous = text
        # A call, braces, or a bracketed name is one operand.
        text = re.sub(r"\w+\([^()]*\)|\{[^{}]*\}|\(\s*\w+\s*\)", "x", text)
        # Brackets inside a call, which the pattern above cannot see past.
        text = re.sub(r"(\w\([^()]*)\([^()]*\)", r"\1x", text)
    return bool(re.search(r"\w\s*\*\*", text))


def _function(node: Any) -> str:
    """The name that the node calls, or "" if it is no plain call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def _factor(code: str, quoted: dict[str, str]) -> Factor:
    columns: dict[str, str] = {}

    def allowed(node: Any) -> bool:
        """Also collects the columns that it meets."""
        if isinstance(node, ast.Name):
            columns[node.id] = quoted.get(node.id, node.id)
            return True
        if isinstance(node, ast.Constant):
            return type(node.value) in (int, float)
        if isinstance(node, ast.UnaryOp):
            return type(node.op) in _OPERATORS and allowed(node.operand)
        if isinstance(node, ast.BinOp):
            return type(node.op) in _OPERATORS and allowed(node.left) and allowed(node.right)
        if _function(node) not in TRANSFORMS or not node.args:
            return False
        return all(map(allowed, [*node.args, *(word.value for word in node.keywords)]))

    try:
        tree: Any = ast.parse(code, mode="eval").body
    except SyntaxError:
        if not code.isidentifier():
            raise InputError(
                f"Cannot read '{code}'; put `backticks` around a column's name."
            ) from None
        return Factor(f"_{code}_", ((f"_{code}_", code),))  # a column named like a keyword
    is_factor = _function(tree) == "C" and len(tree.args) == 1 and not tree.keywords
    if is_factor and isinstance(tree.args[0], ast.Name):
        tree = tree.args[0]
    if not allowed(tree) or not columns:
        raise InputError(
            f"'{Factor(code, tuple(columns.items())).label}' is not allowed in a formula. Use "
            "columns, C(column), baseline(column), since(column), arithmetic inside I(), and "
            f"{listing(TRANSFORMS, 20)}. Choose a reference level with --reference."
        )
    return Factor(code, tuple(columns.items()))
