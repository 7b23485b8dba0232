"""What a formula from a plan or a flag may hold, judged by its syntax alone.

formulaic evaluates a term as Python. Plans are passed between companies, so theirs may hold only columns, numbers,
labels, operators and the pure functions below. docs/plan.md lists the same.
"""

import ast
import builtins
from collections.abc import Collection
from typing import TYPE_CHECKING, NoReturn

import numpy as np

import eqsolve as eq

from ...messages import Message, listed

if TYPE_CHECKING:
    from formulaic.parser.types import ASTNode, Token

# These make a basis. Their second argument, or one of `_SIZES`, is a number of model columns.
_BASES = ("bs", "cr", "cs", "cc", "poly")
_OF_NUMPY = (
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "power", "abs", "sign", "sin", "cos", "tanh"),
    *("floor", "ceil", "round", "clip", "minimum", "maximum", "where", "isin", "digitize"),
    *("mean", "median", "std", "min", "max", "quantile"),
)
CONTRASTS = (
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
)
FUNCTIONS = (
    *("I", "C", "center", "scale", "standardize", *_BASES, "log", "log2", "log10", "exp", "exp2", "abs"),
    *(f"np.{name}" for name in _OF_NUMPY),
)
METHODS = ("mean", "median", "std", "min", "max", "quantile", "abs", "round", "clip", "between", "isin", "astype")
CONSTANTS = ("np.pi", "np.e", "np.inf", "int", "float", "bool")

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr)
_SIZES = ("df", "degree")
# These arguments would overwrite a column.
_WRITING = ("out", "inplace")
# A ufunc says how many inputs it takes. These two also take `out` by position, and do not say.
_MOST_ARGUMENTS = {"np.clip": 3, "np.round": 2}
# A user may write these, as in R or as in Python for single numbers. Each has what to write in its place.
_INSTEAD = {
    "sqrt": "np.sqrt()",
    "factor": "C()",
    "ns": "cr()",
    "pmax": "np.maximum()",
    "pmin": "np.minimum()",
    "ifelse": "np.where()",
}
# These limits are far beyond any model. They keep a short formula from filling the memory.
_MOST_TERMS = 100_000
_MOST_COLUMNS = 100
_LARGEST_POWER = 100
_DEEPEST = 50
_REMEDY = (
    "Such a formula runs no code. It may hold columns, numbers, labels, operators, and the functions that the manual "
    "lists under Plans, such as log(), C(), center() and bs(). For anything else, make a column first."
)


def tree_of(expression: str) -> tuple[ast.expr, dict[str, str]]:
    """Return a term's Python as formulaic reads it, and the columns behind the names that stood in backticks."""
    from formulaic.utils.code import sanitize_variable_names

    quoted: dict[str, str] = {}
    return ast.parse(sanitize_variable_names(expression, {}, quoted), mode="eval").body, quoted


def refuse_many_terms(formula: str) -> None:
    """Refuse a formula whose interactions would take too long to spell out, before formulaic tries."""
    from formulaic.parser import DefaultFormulaParser

    _most_terms(DefaultFormulaParser().get_ast(formula))


def _most_terms(node: "ASTNode | Token | None") -> int:
    """Return an upper bound on the terms of a node in formulaic's tree, and refuse one that is too high."""
    from formulaic.parser.types import ASTNode

    if not isinstance(node, ASTNode):
        return 1
    operands = list(node.args)
    counts = [_most_terms(operand) for operand in operands]
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        power = str(operands[1])
        if not power.isdecimal() or int(power) > _LARGEST_POWER:
            _refuse(f"a power of terms that is not a whole number up to {_LARGEST_POWER}")
        count = int(counts[0] ** int(power))
    elif symbol == ":":
        count = counts[0] * counts[1]
    elif symbol == "*":
        count = sum(counts) + counts[0] * counts[1]
    else:
        count = sum(counts)
    if count > _MOST_TERMS:
        _refuse(f"over {_MOST_TERMS:,} interactions")
    return count


def refuse_code(expression: str, columns: Collection[str]) -> None:
    """Refuse a term unless every part of it is allowed. `columns` are those of its table."""
    tree, _ = tree_of(expression)
    _check(tree, columns, depth=0)


def refuse_surplus_arguments(expression: str) -> None:
    """Refuse, in any formula, an argument that NumPy would take for the place of its result, and overwrite."""
    tree, _ = tree_of(expression)
    for call in ast.walk(tree):
        if not isinstance(call, ast.Call):
            continue
        name = _dotted(call.func) or ""
        most = _most_arguments(name)
        if most is not None and len(call.args) > most:
            plural = "s" if most > 1 else ""
            raise eq.DataError(
                f"In a formula, {name}() takes {most} argument{plural}, but {_shown(call)} has "
                f"{len(call.args)}. Nest the calls, as in np.maximum(a, np.maximum(b, c)), or use log10() or log2()."
            )


def _most_arguments(name: str) -> int | None:
    """Return how many arguments a NumPy function takes before `out`, or None for any other function."""
    # formulaic offers NumPy's logarithms and exponentials without the prefix.
    if name.startswith(("np.", "log", "exp")):
        function = getattr(np, name.removeprefix("np."), None)
        if isinstance(function, np.ufunc):
            return function.nin
    return _MOST_ARGUMENTS.get(name)


def _check(node: ast.expr, columns: Collection[str], depth: int) -> None:
    if depth > _DEEPEST:
        _refuse(f"a term that is nested over {_DEEPEST} deep")
    for part in _allowed_parts(node, columns):
        _check(part, columns, depth + 1)


def _allowed_parts(node: ast.expr, columns: Collection[str]) -> list[ast.expr]:
    """Return the expressions within a node, if the node itself is allowed."""
    match node:
        case ast.Constant(value=int() | float() | str() | None):
            return []
        case ast.Name() | ast.Attribute() if _dotted(node) in (*CONSTANTS, *CONTRASTS):
            return []
        case ast.Name(id=name) if name in columns or not _is_taken(name):
            return []
        case ast.List(elts=parts) | ast.Tuple(elts=parts):
            return parts
        case ast.UnaryOp(operand=operand):
            return [operand]
        case ast.Compare(ops=[ast.In() | ast.NotIn()]):
            _refuse(_shown(node), instead="np.isin()")
        case ast.Compare(left=left, comparators=[right]):
            return [left, right]
        case ast.Compare() | ast.BoolOp():
            _refuse(_shown(node), instead="& or | between comparisons in brackets")
        case ast.BinOp(op=ast.BitXor()):
            _refuse(_shown(node), instead="** for a power")
        case ast.BinOp(op=operator) if isinstance(operator, _ARITHMETIC):
            _check_arithmetic(node)
            return [node.left, node.right]
        case ast.Call():
            return _parts_of_call(node)
    _refuse(_shown(node))


def _is_taken(name: str) -> bool:
    """Return whether Python or formulaic has a meaning for a name. Any other is looked up among the columns."""
    from formulaic.transforms import TRANSFORMS

    return name.startswith("__") or name in TRANSFORMS or hasattr(builtins, name)


def _check_arithmetic(node: ast.BinOp) -> None:
    """Refuse arithmetic that could fill the memory.

    Python repeats lists and text when it multiplies them, and raises whole numbers to any power.
    """
    for side in (node.left, node.right):
        is_text = isinstance(side, ast.Constant) and isinstance(side.value, str)
        if is_text or isinstance(side, ast.List | ast.Tuple):
            _refuse(f"arithmetic on {_shown(side)}")
    has_column = any(isinstance(part, ast.Name) for part in ast.walk(node))
    if isinstance(node.op, ast.Pow) and not has_column:
        is_simple = _number(node.left) is not None and _is_at_most(node.right, _LARGEST_POWER)
        if not is_simple:
            _refuse(f"the power {_shown(node)}")


def _parts_of_call(node: ast.Call) -> list[ast.expr]:
    """Return a call's arguments, and the object of a method, if the call itself is allowed."""
    name = _dotted(node.func)
    parts = [*node.args, *(keyword.value for keyword in node.keywords)]
    if name not in (*FUNCTIONS, *CONTRASTS):
        if not isinstance(node.func, ast.Attribute) or node.func.attr not in METHODS:
            _refuse(f"the function {_shown(node.func)}", instead=_INSTEAD.get(name or ""))
        parts.append(node.func.value)
    for keyword in node.keywords:
        if keyword.arg is None or keyword.arg.startswith("_") or keyword.arg in _WRITING:
            _refuse(f"the argument {_shown(keyword)}")
    if name in _BASES:
        sizes = [*node.args[1:2], *(keyword.value for keyword in node.keywords if keyword.arg in _SIZES)]
        if not all(_is_at_most(size, _MOST_COLUMNS) for size in sizes):
            _refuse(f"{_shown(node)}, whose size is not a number up to {_MOST_COLUMNS}")
    # formulaic pastes such a call, as text, between double quotes in code of its own.
    if _keeps_state(name) and {'"', "\\"} & set(ast.unparse(node)):
        _refuse(f"a label with a quotation mark or a backslash within {name}()")
    return parts


def _keeps_state(name: str | None) -> bool:
    """Return whether a function learns from the fitted rows, as center() does."""
    from formulaic.transforms import TRANSFORMS

    return hasattr(TRANSFORMS.get(name), "__is_stateful_transform__")


def _dotted(node: ast.expr) -> str | None:
    """Return a name such as log or np.log, or None if the node is anything else."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=ast.Name(id=owner), attr=name):
            return f"{owner}.{name}"
    return None


def _number(node: ast.expr) -> float | None:
    """Return the size of a number that is written out, with or without a sign."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return value
        case ast.UnaryOp(operand=ast.Constant(value=int() | float() as value)):
            return value
    return None


def _is_at_most(node: ast.expr, most: int) -> bool:
    size = _number(node)
    return size is not None and size <= most


def _shown(node: ast.AST) -> str:
    return f"`{listed([ast.unparse(node)])}`"


def _refuse(part: str, instead: str | None = None) -> NoReturn:
    remedy = f"Use {instead}." if instead else _REMEDY
    raise eq.DataError(Message(f"A formula from a plan or a flag cannot hold {part}.", remedy))
