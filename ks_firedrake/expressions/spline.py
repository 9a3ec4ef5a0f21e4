"""A UFL function given by a table, for integrals that have no closed form."""

import numpy as np
import scipy
from ufl.mathfunctions import MathFunction

from .symbols import Expr


class Pieces:
    """Cubics on evenly spaced knots. They can be replaced, and compiled loops then read the new ones."""

    def __init__(self, count: int) -> None:
        self._count, self._slopes = count, list[Pieces]()
        #: For C: the first knot, their spacing, the number of pieces and of coefficients; then those.
        self.packed = np.zeros(4 + 4 * count)
        self.assign(scipy.interpolate.PPoly([[0.0]], [0.0, 1.0]))

    def assign(self, polynomials: "scipy.interpolate.PPoly") -> None:
        self.polynomials, knots, (order, count) = polynomials, polynomials.x, polynomials.c.shape
        self.packed[:4] = knots[0], (knots[-1] - knots[0]) / count, count, order
        self.packed[4 : 4 + order * count] = polynomials.c.T.ravel()
        for slopes in self._slopes:
            slopes.assign(polynomials.derivative())

    def derivative(self) -> "Pieces":
        if not self._slopes:
            self._slopes.append(Pieces(self._count))
            self._slopes[0].assign(self.polynomials.derivative())
        return self._slopes[0]


class Spline(MathFunction):
    """`pieces` at an argument."""

    def __init__(self, pieces: Pieces, argument: Expr) -> None:
        super().__init__("spline", argument)
        self.pieces = pieces

    def derivative(self) -> "Spline":
        """UFL's differentiation calls this."""
        return Spline(self.pieces.derivative(), *self.ufl_operands)

    def _ufl_expr_reconstruct_(self, argument: Expr) -> "Spline":
        return Spline(self.pieces, argument)

    def _ufl_compute_hash_(self) -> int:
        return hash((id(self.pieces), self.ufl_operands))
