"""Parses formulas into UFL. Nothing in a formula is ever run as Python."""

import math
import operator
import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import reduce

import ufl

from ..errors import InputError, unknown
from ..expressions import Expr, Slot, as_constant, symbol
from ..model.operators import (
    VECTOR_FOR_NUMBER,
    at,
    boundary_integral,
    grad,
    integral,
    laplacian,
    length,
    mean,
)

LONGEST_FORMULA, DEEPEST_NESTING = 4000, 30
#: How the name of each `random()` begins.
RANDOM = Slot.array("random")


def _indicator(condition: Expr) -> Expr:
    return ufl.conditional(condition, 1, 0)


def _vector(value: Expr, function: str) -> Expr:
    if not value.ufl_shape:
        raise InputError(f"{function} takes vectors, such as grad(u), and not numbers.")
    return value


def _number(value: Expr) -> Expr:
    if ufl.as_ufl(value).ufl_shape:
        raise InputError(f"a part of it {VECTOR_FOR_NUMBER}")
    return value


def _balanced(combine: Callable[[Expr, Expr], Expr], terms: list[Expr]) -> Expr:
    """A shallow tree, since UFL's algorithms recurse."""
    if len(terms) <= 4:
        return reduce(combine, terms)
    return combine(_balanced(combine, terms[: len(terms) // 2]), _balanced(combine, terms[len(terms) // 2 :]))


def _erf(value: Expr) -> Expr:
    """`ufl.erf` fails for a plain number, which it passes to `math.erf` as a complex one."""
    is_number = isinstance(value, ufl.classes.ConstantValue)
    return ufl.as_ufl(math.erf(float(value))) if is_number else ufl.erf(value)


_TRIGONOMETRIC = ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"]
# Each function with its number of arguments; None for two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Expr], int | None]] = {
    **{name: (getattr(ufl, name), 1) for name in ["exp", "ln", "sqrt", "sign", *_TRIGONOMETRIC]},
    **{"arc" + name: (getattr(ufl, "a" + name), 1) for name in ("sin", "cos", "tan")},
    "erf": (_erf, 1),
    "log": (ufl.ln, 1),
    "log10": (lambda x: ufl.ln(x) / math.log(10), 1),
    "abs": (lambda value: length(value) if value.ufl_shape else abs(value), 1),
    "atan2": (ufl.atan2, 2),
    "pow": (operator.pow, 2),
    "if": (lambda condition, yes, no: ufl.conditional(ufl.ne(condition, 0), yes, no), 3),
    "min": (lambda *terms: _balanced(ufl.min_value, list(terms)), None),
    "max": (lambda *terms: _balanced(ufl.max_value, list(terms)), None),
}
# For the terms of a model alone. A parameter may have one of these names, as long as no bracket follows it.
OPERATORS: dict[str, tuple[Callable[..., Expr], int | None]] = {
    "grad": (grad, 1),
    "laplacian": (laplacian, 1),
    "dot": (lambda first, second: ufl.dot(_vector(first, "dot"), _vector(second, "dot")), 2),
    "integral": (integral, 1),
    "mean": (mean, 1),
    "boundary_integral": (boundary_integral, 2),
    "at": (at, None),
}
_COMPARISONS = {"<": ufl.lt, ">": ufl.gt, "<=": ufl.le, ">=": ufl.ge, "==": ufl.eq, "!=": ufl.ne}
_PASTED = str.maketrans(
    dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("·×⋅∙∗", "*")
    | {"÷": "/", "≤": "<=", "≥": ">=", "≠": "!=", "π": " pi "}
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[<>=!]=|\S))"
)
_DECIMAL_COMMA = (
    "a decimal comma is ambiguous. Write 0.5 for a number, and a space after a comma between arguments."
)


def parse_formula(
    text: str,
    names: Mapping[str, Expr],
    notes: list[str] | None = None,
    random: bool = False,
    operators: bool = False,
) -> Expr:
    """`names` gives each name's meaning. With `random`, the K-th `random()` becomes a symbol of its own.

    With `operators`, it may hold derivatives and integrals, and its value may be a vector.
    """
    if len(text) > LONGEST_FORMULA:
        raise InputError(f"the formula has {len(text)} characters, and the limit is {LONGEST_FORMULA}.")
    plain = unicodedata.normalize("NFC", text).translate(_PASTED)
    plain = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda power: f"^({power[0].translate(_SUPERSCRIPTS)})", plain)
    try:
        return _Parser(plain, names, [] if notes is None else notes, random, operators).formula()
    except InputError as error:
        raise InputError(f'in "{text if len(text) <= 80 else text[:77] + "..."}": {error}') from None


class _Parser:
    """Recursive descent, with a method for each level of precedence."""

    def __init__(
        self, text: str, names: Mapping[str, Expr], notes: list[str], random: bool, operators: bool
    ) -> None:
        self._text, self._notes, self._has_operators = text, notes, operators
        self._names = {"pi": as_constant(math.pi), "e": as_constant(math.e), **names}
        self._tokens = list(_TOKEN.finditer(text.rstrip()))[::-1]
        self._depth = 0
        self._digits: dict[Expr, int] = {}
        self._randoms = 0 if random else None

    def formula(self) -> Expr:
        result = self._comparison()
        if self._tokens:
            raise self._unexpected()
        return result

    def _peek(self) -> str:
        return self._tokens[-1][0].strip() if self._tokens else ""

    def _accept(self, *signs: str) -> str | None:
        return self._tokens.pop()[0].strip() if self._peek() in signs else None

    def _at_decimal_comma(self) -> bool:
        start = self._tokens[-1].start() if self._tokens else 0
        return start > 0 and bool(re.match(r"\d,\d", self._text[start - 1 :]))

    def _unexpected(self) -> InputError:
        if not self._tokens:
            return InputError("the formula ends too early: a value or a closing bracket is missing.")
        if self._at_decimal_comma():
            return InputError(_DECIMAL_COMMA)
        if self._tokens[-1].lastgroup != "sign" or self._peek() == "(":
            return InputError(
                f"an operator is missing before {self._peek()!r}. Write products with *, as in 2*x."
            )
        return InputError(f"unexpected {self._peek()!r}.")

    def _comparison(self) -> Expr:
        left, conditions = self._sum(), []
        while sign := self._accept(*_COMPARISONS):
            right = self._sum()
            conditions.append(_indicator(_COMPARISONS[sign](_number(left), _number(right))))
            left = right
        return _balanced(operator.mul, conditions) if conditions else left

    def _sum(self) -> Expr:
        terms = [self._product()]
        while sign := self._accept("+", "-"):
            terms.append(self._product() if sign == "+" else -self._product())
        if len({term.ufl_shape for term in terms}) > 1:
            raise InputError(f"a part of the sum {VECTOR_FOR_NUMBER}")
        return _balanced(operator.add, terms)

    def _product(self) -> Expr:
        above, below = [self._signed()], list[Expr]()
        while sign := self._accept("*", "/"):
            (above if sign == "*" else below).append(self._signed())
        if sum(bool(factor.ufl_shape) for factor in above) > 1:
            raise InputError("the product of two vectors is written dot(a, b).")
        product = _balanced(operator.mul, above)
        return product / _number(_balanced(operator.mul, below)) if below else product

    def _signed(self) -> Expr:
        self._depth += 1
        if self._depth > DEEPEST_NESTING:
            raise InputError(f"the formula is nested deeper than the limit of {DEEPEST_NESTING}.")
        sign = self._accept("+", "-")
        if sign:
            result = self._signed() if sign == "+" else -self._signed()
        else:
            result = self._atom()
            if self._accept("^", "**"):
                result, exponent = _number(result), _number(self._signed())
                # A small whole power compiles to products, where a parameter would call pow().
                result **= self._digits.get(exponent, exponent)
        self._depth -= 1
        return result

    def _atom(self) -> Expr:
        if self._accept("("):
            return self._closed(self._comparison())
        if not self._tokens or self._tokens[-1].lastgroup == "sign":
            raise self._unexpected()
        token = self._tokens.pop()
        if token["number"]:
            value = float(token["number"])
            if math.isinf(value):
                raise InputError(f"the number {token['number'][:30]} is too large.")
            number = as_constant(value)
            if value in range(1, 10):
                self._digits[number] = int(value)
            return number
        name = token["name"]
        if self._peek() == "(" and (
            name.lower() in (*FUNCTIONS, *OPERATORS, "random") or name not in self._names
        ):
            self._tokens.pop()
            return self._call(name)
        return self._value(name)

    def _closed(self, result: Expr) -> Expr:
        if not self._accept(")"):
            raise self._unexpected()
        return result

    def _value(self, name: str) -> Expr:
        if name in self._names:
            return self._names[name]
        if name.lower() in FUNCTIONS:
            raise InputError(f"{name} is a function: write {name}(...).")
        alike = [known for known in self._names if known.lower() == name.lower()]
        if not alike and name.lower() in OPERATORS:
            raise InputError(f"{name} is a function: write {name}(...).")
        if len(alike) != 1:
            raise unknown("name", name, self._names)
        note = f"{name} in a formula is read as {alike[0]}."
        if note not in self._notes:
            self._notes.append(note)
        return self._names[alike[0]]

    def _call(self, name: str) -> Expr:
        if name.lower() == "random":
            if self._randoms is None:
                raise InputError("random() is for [initial] alone.")
            if self._peek() != ")":
                raise InputError("random() takes no argument; set initial.seed for other numbers.")
            self._randoms += 1
            return self._closed(symbol(f"{RANDOM}{self._randoms}"))
        if name.lower() in OPERATORS and not self._has_operators:
            raise InputError(f"{name}() is for the terms of the model alone.")
        functions = FUNCTIONS | OPERATORS
        if name.lower() not in functions:
            raise unknown("function", name, functions if self._has_operators else FUNCTIONS)
        function, count = functions[name.lower()]
        arguments, tight_comma = [self._comparison()], False
        while self._peek() == ",":
            tight_comma |= self._at_decimal_comma()
            self._tokens.pop()
            arguments.append(self._comparison())
        if tight_comma and function is not at and len(arguments) > (count or 2):
            raise InputError(_DECIMAL_COMMA)
        self._closed(arguments)
        if len(arguments) != count and (count or len(arguments) < 2):
            raise InputError(f"{name} takes {count or 'two or more'} argument(s), not {len(arguments)}.")
        return function(*(arguments if name.lower() in ("abs", "dot") else map(_number, arguments)))
