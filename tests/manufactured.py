"""Models with any terms whose solution is known, since SymPy adds the sources that make it so.

A term is text, which is evaluated twice: on SymPy's exact fields, and on the package's symbols.
"""

import inspect
from functools import cache

import firedrake as fd
import numpy as np
import sympy
import ufl

import ks_firedrake as ks

X, Y, T = sympy.symbols("x y t", real=True)
SPECIES = ("u", "w")
KERNEL = "3 - r**2"
# Each field's terms, beside a plain Keller–Segel system. "walls" are left closed, fixed or given a flux.
TERMS = {
    "local sensing": {"u": {"diffusion": "exp(-v)", "sensitivity": {"v": "exp(-v)"}}},
    "place and time": {
        "u": {"diffusion": "1 + x*t", "mobility": "u*(2 + sin(3*x))", "sensitivity": {"v": "1 + t - x"}}
    },
    "mobility in space": {"u": {"diffusion": "1 + x**2", "mobility": "(1 + x**2)*u"}},
    "cross-diffusion": {
        "u": {"diffusion": "0.5 + w", "sensitivity": {"w": "-1"}},
        "w": {"diffusion": "0.5 + u/2", "sensitivity": {"u": "-0.5", "v": "u/2"}},
    },
    "shared space": {"u": {"mobility": "u*(1 - (u + w)/8)"}, "w": {"mobility": "3*w*(1 - (u + w)/8)"}},
    "signal's diffusion": {"v": {"diffusion": "0.5 + u*v/2"}},
    "elliptic signal's diffusion": {"v": {"diffusion": "0.5 + u*v/2", "tau": "0"}},
    "flux limitation": {"u": {"sensitivity": {"v": "2/sqrt(1 + dot(grad(v), grad(v)))"}}},
    "gradient sink": {
        "u": {"growth": "-dot(grad(u), grad(u))/4"},
        "v": {"production": "dot(grad(u), grad(v))/4"},
    },
    "integrals": {"u": {"growth": "-u*mean(u*v)", "diffusion": "integral(u)/2"}},
    "kernel": {"u": {"sensitivity": {"k": "1"}}, "k": {}},
    "velocity": {"u": {"velocity": ["1 + x*t", "sin(x)"], "walls": "flux"}},
    "velocity of the fields": {"u": {"velocity": ["v/2", "u/4"], "walls": "flux"}},
    "carried signal": {"v": {"velocity": ["1 + x*t", "sin(x)"], "walls": "flux"}},
    "fixed values": {"u": {"walls": "fixed"}, "v": {"walls": "fixed"}},
    "boundary fluxes": {"u": {"walls": "flux"}, "v": {"walls": "flux", "tau": "0"}},
}
_DEFAULTS = {
    "u": {"diffusion": "1", "mobility": "u", "sensitivity": {"v": "1"}, "growth": "0"},
    "w": {"diffusion": "1", "mobility": "w", "sensitivity": {"v": "1"}, "growth": "0"},
    "v": {"tau": "1", "diffusion": "1", "production": "u"},
}
_FOR_THE_PACKAGE = {name: getattr(fd, name) for name in ("exp", "sin", "sqrt", "dot")} | {
    name: getattr(ks, name) for name in ("grad", "mean", "integral")
}


class Manufactured:
    """On the unit interval or square. With `radial`, x is a radius in so many dimensions."""

    def __init__(self, terms, dimension, radial=None):
        self.axes, self.radial = [X, Y][:dimension], radial
        self.terms = {
            name: _DEFAULTS.get(name, {}) | given for name, given in ({"u": {}, "v": {}} | terms).items()
        }
        wave = sympy.prod(sympy.cos(sympy.pi * axis) for axis in self.axes)
        if any("walls" in given for given in terms.values()) and not radial:
            wave = sympy.prod(sympy.cos(2 * axis + 1) for axis in self.axes)  # not flat at the walls
            for given in self.terms.values():
                given.setdefault("walls", "flux")
        self.exact = {
            "u": 2 + wave * sympy.exp(-T),
            "w": 1 - wave * sympy.cos(3 * T) / 2,
            "v": 1 + wave * (1 + T**2) / 3,
        }
        if "k" in terms:
            self.exact["k"] = self._convolved(self.exact["u"])
            self.terms["u"]["walls"] = "flux"
        self.model = ks.Model(
            {name: self._equation(name) for name in self.terms if name in SPECIES},
            {name: self._equation(name) for name in self.terms if name not in SPECIES},
        )

    def values(self, name, t):
        function = sympy.lambdify(self.axes, self.exact[name].subs(T, t))
        return lambda *x: function(*x)

    def _integral(self, integrand, axes=None):
        for axis in axes or self.axes:
            integrand = sympy.integrate(sympy.expand(integrand), (axis, 0, 1))
        return integrand

    def _convolved(self, field):
        others = sympy.symbols("p q", real=True)[: len(self.axes)]
        r = sympy.sqrt(sum((axis - other) ** 2 for axis, other in zip(self.axes, others)))
        return self._integral(eval(KERNEL, {"r": r}) * field.subs(dict(zip(self.axes, others))), others)

    def _symbolic(self, text):
        names = {name: getattr(sympy, name) for name in ("exp", "sin", "sqrt")} | self.exact
        names |= {"x": X, "y": Y, "t": T, "grad": self._gradient, "dot": lambda a, b: a.dot(b)}
        return sympy.sympify(eval(text, names | {"mean": self._integral, "integral": self._integral}))

    def _gradient(self, field):
        return sympy.Matrix([field.diff(axis) for axis in self.axes])

    def _divergence(self, vector):
        spreading = (self.radial - 1) * vector[0] / X if self.radial else 0
        return sum(part.diff(axis) for part, axis in zip(vector, self.axes)) + spreading

    def _term(self, text, plus=0):
        """A function of all the fields, places and times, as a user would write it."""
        names = [*self.terms, "x", "y", "t"]
        added = sympy.lambdify([X, Y, T], plus, [ufl, {"pi": np.pi}], cse=True)

        def term(**given):
            if self.radial:  # on the axis, the source is a limit
                given["x"] = fd.max_value(given["x"], 1e-7)
            return eval(text, _FOR_THE_PACKAGE | given) + added(given["x"], given["y"], given["t"])

        term.__signature__ = inspect.Signature(
            [inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY) for n in names]
        )
        return term

    def _equation(self, name):
        if name == "k":
            return ks.Signal(kernel=lambda r: eval(KERNEL, {"r": r}), radius=1.5, production=lambda u: u)
        terms, field = dict(self.terms[name]), self.exact[name]
        walls, velocity = terms.pop("walls", None), terms.pop("velocity", [])[: len(self.axes)]
        pulls = terms.pop("sensitivity", {})
        flux = -self._symbolic(terms["diffusion"]) * self._gradient(field)
        for other, pull in pulls.items():
            flux += self._symbolic(f"({terms['mobility']})*({pull})") * self._gradient(self.exact[other])
        if velocity:
            flux += field * sympy.Matrix(list(map(self._symbolic, velocity)))
        key = "growth" if name in SPECIES else "production"
        source = self._symbolic(terms.get("tau", "1")) * field.diff(T) + self._divergence(flux)
        source += (0 if name in SPECIES else field) - self._symbolic(terms[key])
        given = {each: self._term(text) for each, text in terms.items()}
        given |= {key: self._term(terms[key], source), "boundary": self._boundary(name, walls, flux)}
        given["velocity"] = list(map(self._term, velocity)) or None
        if name in SPECIES:
            return ks.Species(**given, sensitivity={other: self._term(pull) for other, pull in pulls.items()})
        return ks.Signal(**given, decay=1)

    def _boundary(self, name, walls, flux):
        """A flux holds the field itself, and the exact value that cancels it."""
        markers = range(1 + bool(self.radial), 1 + 2 * len(self.axes)) if walls else []
        if walls == "fixed":
            return {marker: self._term("0", self.exact[name]) for marker in markers}
        inward = {marker: flux[(marker - 1) // 2] * (1 if marker % 2 else -1) for marker in markers}
        return {m: {"flux": self._term(f"-{name}**2", inward[m] + self.exact[name] ** 2)} for m in markers}


@cache
def manufactured(kind, dimension, radial=None):
    return Manufactured(TERMS[kind], dimension, radial)
