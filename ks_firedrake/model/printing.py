"""Writes a model's equations out, so that its user sees what has been understood."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress

import numpy as np
import sympy
from sympy.core.parameters import distribute

from ..expressions import names_in
from .fluid import FluidEquation
from .notation import FLOW, Parameter, Terms, is_negative, written
from .signal import SignalEquation
from .species import SpeciesEquation
from .terms import Equation

_IN_LATEX = {
    "∂t ": r"\partial_t ",
    "∇·": r"\nabla \cdot ",
    "·": r" \cdot ",
    "∇": r"\nabla ",
    "Δ": r"\Delta ",
    "∫": r"\int ",
    "ᵀ": "^T",
    "(": r"\left(",
    ")": r"\right)",
}
# A diffusion that follows from a potential is simplified, if it has no more operations than these.
_SHORT = 40

#: A summand: its coefficient, and how it is written around that, as in "∇·({}∇u)".
Summand = tuple[sympy.Expr, str]


class EquationWriter:
    """Writes the equations of one model, as text or in LaTeX."""

    def __init__(self, terms: Terms, in_latex: bool) -> None:
        self._terms, self._in_latex = terms, in_latex
        self._indent = r"\quad " if in_latex else "  "

    def written(self, equations: Iterable[Equation], fluid: FluidEquation | None) -> str:
        with distribute(False):  # or SymPy would multiply 2 (1 − u) out
            lines = list(self._lines(equations, fluid))
        if not self._in_latex:
            return "\n".join(lines)
        rows = " \\\\\n".join(f"& {line}" for line in lines)
        return f"$$\\begin{{aligned}}\n{rows}\n\\end{{aligned}}$$"

    def _lines(self, equations: Iterable[Equation], fluid: FluidEquation | None) -> Iterator[str]:
        for equation in equations:
            if isinstance(equation, SpeciesEquation):
                yield from self._species(equation)
            elif isinstance(equation, SignalEquation):
                yield self._with_kernel(equation) if equation.kernel else self._signal(equation)
            yield from self._boundary(equation)
        if fluid:
            yield from self._fluid(fluid)
        values = [f"{self._of(name)} = {self._of(value)}" for name, value in self._terms.parameters.items()]
        if values:
            yield self._words("with ") + self._words(", ").join(sorted(values, key=str.lower))

    def _of(self, expr: sympy.Expr | str) -> str:
        return written(sympy.Symbol(expr) if isinstance(expr, str) else expr, self._in_latex)

    def _words(self, text: str) -> str:
        return rf"\text{{{text}}}" if self._in_latex else text

    def _form(self, form: str, *names: sympy.Expr | str) -> str:
        """With the names in place of each %s. Any {} is left for a coefficient."""
        for sign, command in _IN_LATEX.items() if self._in_latex else ():
            form = form.replace(sign, command)
        return form % tuple(map(self._of, names))

    def _sum(self, summands: Sequence[Summand]) -> str:
        text, minus = "", "-" if self._in_latex else "−"
        for coefficient, form in summands:
            if coefficient == 0:
                continue
            if form == "{}":
                part = self._of(coefficient)
            else:
                factor = self._factor(-coefficient if is_negative(coefficient) else coefficient)
                part = minus * is_negative(coefficient) + form.replace("{}", factor, 1)
            if text:
                part = f" {minus} {part[1:].lstrip()}" if part.startswith(minus) else f" + {part}"
            text += part
        return text or "0"

    def _factor(self, coefficient: sympy.Expr) -> str:
        if coefficient == 1:
            return ""
        is_loose = coefficient.is_Add or "/" in self._of(coefficient)
        return self._form("(%s)" if is_loose else "%s", coefficient) + (r"\," if self._in_latex else " ")

    def _left_side(self, equation: Equation, tau: sympy.Expr) -> str:
        summands = [(tau, self._form("{}∂t %s", equation.name))]
        if equation.velocity:
            velocity = FLOW if equation.is_in_fluid else self._terms.vector(equation.velocity)
            summands.append((velocity, self._form("∇·({}%s)", equation.name)))
        return self._sum(summands)

    def _coefficient(self, equation: Equation, key: str) -> sympy.Expr:
        tensor = equation.tensors.get(key)
        return self._terms.matrix(tensor) if tensor else self._terms(equation.terms[key])

    def _diffusion_of(self, equation: Equation) -> Summand:
        coefficient = self._coefficient(equation, "diffusion")
        if isinstance(equation, SpeciesEquation) and equation.has_given_potential:
            with distribute(True):
                coefficient = (
                    sympy.simplify(coefficient) if sympy.count_ops(coefficient) <= _SHORT else coefficient
                )
        varies = "diffusion" in equation.tensors or coefficient.free_symbols - coefficient.atoms(Parameter)
        return coefficient, self._form("∇·({}∇%s)" if varies else "{}Δ%s", equation.name)

    def _species(self, species: SpeciesEquation) -> Iterator[str]:
        terms, name = species.terms, species.name
        mobility, mu = self._terms(terms["mobility"]), f"μ_{name}"
        summands = [] if species.is_phase_field else [self._diffusion_of(species)]
        has_mu = species.is_phase_field or names_in(species.own_drift)
        if has_mu:
            summands.append((mobility, self._form("{}Δ%s" if mobility.is_number else "∇·({}∇%s)", mu)))
        for key in terms:
            if key.startswith("sensitivity.") and "[" not in key:
                pull = -mobility * self._coefficient(species, key)
                summands.append((pull, self._form("∇·({}∇%s)", key.partition(".")[2])))
        if (external := self._terms(species.external)) != 0:
            summands.append((mobility, self._form("∇·({}∇(%s))", external)))
        right = self._sum([*summands, (self._terms(terms["growth"]), "{}")])
        yield f"{self._left_side(species, sympy.S.One)} = {right}"
        if has_mu:
            first = sympy.diff(self._terms(terms.get("potential", 0)), sympy.Symbol(name))
            parts = [(first, "{}"), (self._terms(species.own_drift), "{}")]
            yield f"{self._indent}{self._of(mu)} = {self._sum(parts)}"
        if species.has_given_bounds and np.isfinite(species.bounds).any():
            lower, upper = (self._of(self._terms(terms[f"bounds.{end}"])) for end in ("lower", "upper"))
            chain = compress(
                [lower, self._of(name), upper], np.isfinite([species.bounds[0], 0, species.bounds[1]])
            )
            yield self._indent + (r" \le " if self._in_latex else " ≤ ").join(chain)

    def _signal(self, signal: SignalEquation) -> str:
        tau, production, decay = (self._terms(signal.terms[key]) for key in ("tau", "production", "decay"))
        summands = [self._diffusion_of(signal), (production, "{}")]
        summands.append((-decay, self._form("{}%s", signal.name)))
        if not signal.mean_zero:
            return f"{self._left_side(signal, tau)} = {self._sum(summands)}"
        mean = sympy.Function("mean")
        right = self._sum([*summands, (-mean(production), "{}")])
        constraint = self._form("%s = 0", mean(sympy.Symbol(signal.name)))
        return f"{self._left_side(signal, tau)} = {right}{self._words(', with ')}{constraint}"

    def _with_kernel(self, signal: SignalEquation) -> str:
        kernel, production, radius = (
            self._terms(signal.terms[key]) for key in ("kernel", "production", "radius")
        )
        integral = (
            self._form("%s = ∫ ", signal.name) + self._factor(kernel) + self._factor(production).rstrip()
        )
        return f"{integral}{self._words(' over the places at a distance ')}r < {self._of(radius)}"

    def _boundary(self, equation: Equation) -> Iterator[str]:
        name, boundary = self._of(equation.name), equation.boundary
        for marker, value in boundary.values.items():
            yield self._on(marker) + f"{name} = {self._of(self._terms(value))}"
        for marker, flux in boundary.fluxes.items():
            if marker in boundary.outflows:
                yield self._on(marker) + name + self._words(" flows out")
            else:
                yield f"{self._on(marker)}{self._words('inflow of ')}{name} = {self._of(self._terms(flux))}"

    def _on(self, marker: int) -> str:
        return self._indent + self._words(f"on boundary {marker}: ")

    def _fluid(self, fluid: FluidEquation) -> Iterator[str]:
        left = self._sum([(self._terms(fluid.inertia), self._form("{}(∂t %s + %s·∇%s)", *[FLOW] * 3))])
        viscosity, strain = self._terms(fluid.viscosity), "(∇%s + ∇%sᵀ)"
        summands = [
            (viscosity, self._form("∇·" + (strain if viscosity == 1 else f"({{}}{strain})"), FLOW, FLOW))
        ]
        summands.append(
            (-sympy.S.One, self._form("{}∇%s", "𝑝" if sympy.Symbol("p") in self._terms.fields else "p"))
        )
        summands += [(self._terms.vector(fluid.force), "{}")] if fluid.force else []
        yield f"{left} = {self._sum(summands)}{self._words(', ')}{self._form('∇·%s = 0', FLOW)}"
        for marker, kind in fluid.kinds.items():
            yield self._on(marker) + self._words(kind)
        for marker, velocity in fluid.velocities.items():
            yield self._on(marker) + self._form("%s = %s", FLOW, self._terms.vector(velocity))
