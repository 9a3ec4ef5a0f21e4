"""A model's terms as SymPy expressions, and how those are written in text and in LaTeX."""

import math
import operator
import re
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Any

import sympy
from firedrake import Constant
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.str import StrPrinter

from ..expressions import COORDINATES, Expr, Node, Program
from .derived import Coefficient, Derived, DomainIntegral, FluidVelocity, Gradient, Laplacian
from .sensing_kernel import DISTANCE

# SymPy would rearrange comparisons and extremes, and is slow at it. So they are functions that it knows
# nothing of. These are written in a way of their own: in text, and in LaTeX.
_FORMS = {
    "LT": ("({} < {})", r"\left[{} < {}\right]"),
    "GT": ("({} > {})", r"\left[{} > {}\right]"),
    "LE": ("({} ≤ {})", r"\left[{} \le {}\right]"),
    "GE": ("({} ≥ {})", r"\left[{} \ge {}\right]"),
    "EQ": ("({} = {})", r"\left[{} = {}\right]"),
    "NE": ("({} ≠ {})", r"\left[{} \ne {}\right]"),
    "Abs": ("|{}|", r"\left|{}\right|"),
    "Slope": ("(∂{} {})", r"(\partial_{} {})"),
    "Gradient": ("∇{}", r"\nabla {}"),
    "Laplacian": ("Δ{}", r"\Delta {}"),
    "Dot": ("(∇{}·∇{})", r"(\nabla {} \cdot \nabla {})"),
    "Vector": ("({})", r"\left({}\right)"),
}
_F = {name: sympy.Function(name) for name in _FORMS}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **_F,
    "Sum": operator.add,
    "Product": operator.mul,
    "Division": operator.truediv,
    "Power": operator.pow,
    "AndCondition": operator.mul,
    "OrCondition": sympy.Function("max"),
    "NotCondition": lambda holds: 1 - holds,
    "MaxValue": sympy.Function("max"),
    "MinValue": sympy.Function("min"),
    "Ln": sympy.log,
    "spline": sympy.Function("table"),
}
_NUMBERS = {math.pi: sympy.pi, math.e: sympy.E}
_GREEK = {*greek_letters_set, "Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"}
_GREEK -= {"omicron"}
#: The fluid's velocity.
FLOW = sympy.Symbol("𝐚")


class Parameter(sympy.Symbol):
    """SymPy sorts factors by their class's name, so these come before the fields."""


class Terms:
    """Turns UFL into SymPy.

    :param named: the Constants that are written by name. Any other is written as its present value.
    """

    def __init__(
        self, derived: Derived, named: Sequence[tuple[str, Constant]], fields: Sequence[str]
    ) -> None:
        self._derived, self.fields = derived, list(map(sympy.Symbol, fields))
        self._names = {constant.values().ctypes.data: name for name, constant in reversed(named)}
        #: The values of those that have occurred.
        self.parameters: dict[sympy.Symbol, sympy.Expr] = {}

    def __call__(self, term: Expr) -> sympy.Expr:
        program, found = Program([term]), dict[Node, sympy.Expr]()
        for node in program.nodes:
            found[node] = self._of_node(node, [found[each] for each in node.operands])
        return self._with_gradients(found[program.results[0]])

    def vector(self, parts: Sequence[Expr]) -> sympy.Expr:
        found = list(map(self, parts))
        for field in self.fields:
            factors = {part / _slope(axis, field) for axis, part in zip(COORDINATES, found)}
            if len(found) > 1 and len(factors) == 1:
                return factors.pop() * _F["Gradient"](field)
        return _F["Vector"](*found) if len(found) > 1 else found[0]

    def matrix(self, rows: Sequence[Sequence[Expr]]) -> sympy.Expr:
        return _F["Vector"](*(_F["Vector"](*map(self, row)) for row in rows))

    def _of_node(self, node: Node, operands: list[sympy.Expr]) -> sympy.Expr:
        if node.kind == "input":
            return self._of_input(node.value)
        if node.kind == "parameter" and (name := self._names.get(node.value.ctypes.data)):
            self.parameters[Parameter(name)] = _number(node.number)
            return Parameter(name)
        if not operands:
            return _number(node.number)
        if node.kind == "Conditional":
            return _conditional(*operands)
        if node.kind == "NE" and operands[1] == 0 and _is_comparison(operands[0]):
            return operands[0]
        return (_OPERATIONS.get(node.kind) or getattr(sympy, node.kind.lower()))(*operands)

    def _of_input(self, name: str) -> sympy.Expr:
        quantity = self._derived.get(name)
        if isinstance(quantity, Gradient):
            return _slope(COORDINATES[quantity.axis], sympy.Symbol(quantity.field))
        if isinstance(quantity, Laplacian):
            once = _F["Laplacian"](sympy.Symbol(quantity.field))
            return once if quantity.power == 1 else _F["Laplacian"](once)
        if isinstance(quantity, DomainIntegral):
            region = quantity.point if quantity.marker is None else [quantity.marker]
            return sympy.Function(quantity.operator)(*map(self, [quantity.integrand, *region]))
        if isinstance(quantity, Coefficient):
            whole = str(quantity.expression).replace(str(quantity.function), quantity.function.name())
            return sympy.Symbol(whole)
        if isinstance(quantity, FluidVelocity):
            return sympy.Symbol(f"{FLOW}_{COORDINATES[quantity.axis]}")
        return sympy.Symbol("r" if name == DISTANCE else name)

    def _with_gradients(self, expr: sympy.Expr) -> sympy.Expr:
        """A product of gradients has been written out in its components."""
        if not expr.has(_F["Slope"]):
            return expr
        for first, second in combinations_with_replacement(self.fields, 2):
            product = _F["Dot"](first, second) if first != second else _length(first) ** 2
            for axes in (COORDINATES, COORDINATES[:2]):
                expr = expr.subs(sum(_slope(axis, first) * _slope(axis, second) for axis in axes), product)
        positive = {_length(field): sympy.Dummy(positive=True) for field in self.fields}
        return expr.xreplace(positive).xreplace({dummy: length for length, dummy in positive.items()})


def _slope(axis: str, field: sympy.Symbol) -> sympy.Expr:
    return _F["Slope"](sympy.Symbol(axis), field)


def _length(field: sympy.Symbol) -> sympy.Expr:
    return _F["Abs"](_F["Gradient"](field))


def _number(value: float) -> sympy.Expr:
    if value in _NUMBERS:
        return _NUMBERS[value]
    return sympy.Integer(int(value)) if float(value).is_integer() and abs(value) < 1e6 else sympy.Float(value)


def _is_comparison(expr: sympy.Expr) -> bool:
    return expr.func in [_F[name] for name in ("LT", "GT", "LE", "GE", "EQ", "NE")]


def _conditional(condition: sympy.Expr, yes: sympy.Expr, no: sympy.Expr) -> sympy.Expr:
    if condition.func == _F["EQ"] and no.has(_F["Slope"]) and no.subs(*condition.args) == yes:
        return no  # it only gives a root a slope where a gradient is 0
    return condition * yes if no == 0 else sympy.Function("if")(condition, yes, no)


class _GainsFirst:
    """Writes 1 − u, and not −u + 1."""

    def _as_ordered_terms(self, expr: sympy.Expr, order: Any = None) -> list[sympy.Expr]:
        return sorted(expr.as_ordered_terms(), key=lambda term: (is_negative(term), not term.is_number))


def is_negative(term: sympy.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0] < 0)


class _Text(_GainsFirst, StrPrinter):
    """As in a case file."""

    def _print_Float(self, number: sympy.Float) -> str:
        return f"{float(number):.10g}"

    def _print_Function(self, call: sympy.Function) -> str:
        return _in_its_form(call, self, 0) or super()._print_Function(call)

    def _print_Pow(self, power: sympy.Pow, rational: bool = False) -> str:
        text = super()._print_Pow(power, rational)
        base = self._print(power.base)
        return text.replace(base, f"({base})", 1) if power.base.func == _F["Laplacian"] else text

    def _print_Exp1(self, _: sympy.Expr) -> str:
        return "e"


class _Latex(_GainsFirst, LatexPrinter):
    """With the same forms."""

    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
        """SymPy's own would read "local" as a calligraphic "lo"."""
        head, tail = re.split(r"(?<=.)(?:_|(?=\d+$)|$)", symbol.name, maxsplit=1)
        head = rf"\{head}" if head in _GREEK else _upright(head)
        return head.replace(FLOW.name, r"\mathbf{a}") + f"_{{{_upright(tail)}}}" * bool(tail)

    def _print_Float(self, number: sympy.Float) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", f"{float(number):.10g}")

    def _print_Function(self, call: sympy.Function, exp: str | None = None) -> str:
        written = _in_its_form(call, self, 1)
        if not written:
            return super()._print_Function(call, exp)
        if exp and call.func == _F["Laplacian"]:
            written = rf"\left({written}\right)"
        return f"{{{written}}}^{{{exp}}}" if exp else written


def _upright(word: str) -> str:
    escaped = word.replace("_", r"\_")
    return rf"\mathrm{{{escaped}}}" if len(word) > 1 else escaped


def _in_its_form(call: sympy.Function, printer: Any, style: int) -> str | None:
    if call.func.__name__ not in _FORMS:
        return None
    form, arguments = _FORMS[call.func.__name__][style], list(map(printer._print, call.args))
    return form.format(*arguments) if form.count("{}") > 1 else form.format(", ".join(arguments))


def written(expr: sympy.Expr, in_latex: bool) -> str:
    if in_latex:
        return _Latex({"mul_symbol": r"\,"}).doprint(expr)
    text = _Text().doprint(expr).replace("**", "^").replace("*", " ")
    return re.sub(r"(?<!\de)-", "−", text)
