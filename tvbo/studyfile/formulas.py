"""Arithmetic that a user types, evaluated by simpleeval on numbers, arrays or tensors."""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from simpleeval import SimpleEval

from tvbo.studyfile.sections import suggest

_LONGEST = 2000  # characters
_DEEPEST = 100  # operations within each other; evaluation recurses, and Python's stack is finite
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
# Signs as spreadsheets and word processors have them.
_SPELLINGS = str.maketrans(
    {"^": "**", "²": "**2", "³": "**3", "×": "*", "·": "*", "−": "-", "–": "-", "\xa0": " "}
)
_OF_ONE = "abs sqrt exp log log10 sin cos tan asin acos atan sinh cosh tanh floor ceil sum mean"
# How many arguments each function takes; None is one or more.
_ARITY = dict.fromkeys(_OF_ONE.split(), 1) | {"min": None, "max": None, "atan2": 2, "where": 3}


class Formula:
    """It is checked at once. Attributes: `text`, and the `names` and `labels` that stand in it.

    Every number is a double, so no operation takes long: `9**9**9` overflows, and is refused.
    """

    def __init__(self, text: str) -> None:
        if len(text) > _LONGEST:
            raise ValueError(f"A formula has at most {_LONGEST:,} characters. Name its parts.")
        self.text, self.names, self.labels = text, list[str](), list[str]()
        self._source = f"({text.translate(_SPELLINGS)}\n)"  # the brackets allow several lines
        try:
            self._tree = ast.parse(self._source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            reason = getattr(error, "msg", "too complex").partition(". Perhaps")[0]
            raise ValueError(f"{text!r:.80} is no formula ({reason}).") from None
        self._check(self._tree, _DEEPEST)

    @property
    def is_comparison(self) -> bool:
        return isinstance(self._tree, ast.Compare)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        try:
            return _evaluate(self._tree, {name: _operand(values[name]) for name in self.names})
        except TypeError:
            raise ValueError(f"{self.text!r} computes with a label or a comparison.") from None

    def _check(self, node: ast.expr, depth: int) -> bool:
        """Refuse all but arithmetic, and note the names. Returns whether the node is constant."""
        if not depth:
            raise ValueError(f"A formula nests at most {_DEEPEST} operations. Name its parts.")
        if isinstance(node, ast.Name) and node.id != "pi":
            node.id = self._written(node)  # Python would respell some letters, such as µ
            self.names += [node.id] * (node.id not in self.names)
            return False
        constant = [self._check(operand, depth - 1) for operand in self._operands(node)]
        if all(constant) and not np.isfinite(_evaluate(node, {})):
            raise ValueError(f"{self._written(node):.80} is too large, or is no number.")
        return all(constant)

    def _operands(self, node: ast.expr) -> list[ast.expr]:
        match node:
            case ast.Name():
                return []
            case ast.Constant(value=int() | float() as number):
                # Through text, since too large an integer then becomes infinite and does not raise.
                node.value = np.float64(str(number + 0))
                return []
            case ast.UnaryOp() if type(node.op) in _OPERATORS:
                return [node.operand]
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return [node.left, node.right]
            case ast.Compare(ops=[ast.Eq() | ast.NotEq()], left=ast.Name()) if isinstance(
                label := getattr(node.comparators[0], "value", None), str
            ):
                self.labels.append(label)
                return [node.left]
            case ast.Compare(ops=[comparison]) if type(comparison) in _OPERATORS:
                return [node.left, *node.comparators]
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                _check_call(name, len(node.args))
                return node.args
            case ast.Tuple(elts=[_, *_]):
                raise ValueError(f"{self.text!r:.80} has a stray comma. Write a decimal point.")
            case ast.Tuple():
                raise ValueError("The formula is empty.")
        raise ValueError(
            f"{self._written(node)!r:.80} cannot stand in a formula. It takes numbers, names, "
            "+ - * / ^, and functions such as sqrt(x), max(x, y) and where(x > 0, y, z)."
        )

    def _written(self, node: ast.expr) -> str:
        return ast.get_source_segment(self._source, node) or ""


def evaluated(steps: Mapping[str, Formula], values: Mapping[str, Any]) -> dict[str, Any]:
    """The values, with that of each formula added in turn."""
    known = dict(values)
    for name, formula in steps.items():
        known[name] = formula(known)
    return known


def _check_call(name: str, count: int) -> None:
    if name not in _ARITY:
        raise ValueError(f"Unknown function {name!r}. {suggest(name, _ARITY)}")
    if count != (wanted := _ARITY[name] or max(count, 1)):
        raise ValueError(f"{name}() takes {wanted} argument{'s' * (wanted > 1)}, not {count}.")


def _evaluate(tree: ast.expr, values: dict[str, Any]) -> Any:
    evaluator = SimpleEval(_OPERATORS, _FUNCTIONS, {"pi": np.float64(math.pi), **values})
    with np.errstate(all="ignore"):
        value = evaluator.eval("", tree)
    return float(value) if isinstance(value, np.generic | np.ndarray) and not value.ndim else value


def _operand(value: Any) -> Any:
    """numpy's doubles give NaN or infinity where Python's raise or turn complex."""
    if isinstance(value, np.ndarray):
        return value.astype(float) if value.dtype.kind in "iub" else value
    return np.float64(value) if isinstance(value, int | float | np.number) else value


def _call(name: str, *arguments: Any) -> Any:
    """numpy's function of this name, or torch's for the rates of a spectral problem."""
    library: Any = np
    if like := [x for x in arguments if torch.is_tensor(x)]:
        library = torch
        arguments = tuple(torch.as_tensor(x, device=like[0].device) for x in arguments)
    if name in ("min", "max") and len(arguments) > 1:
        return reduce(library.minimum if name == "min" else library.maximum, arguments)
    return getattr(library, name)(*arguments)


_FUNCTIONS = {name: partial(_call, name) for name in _ARITY}
