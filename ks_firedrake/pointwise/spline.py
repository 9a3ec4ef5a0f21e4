"""A UFL function given by a table, for integrals that have no closed form."""

import scipy
from ufl.mathfunctions import MathFunction

from .symbols import Expr


class Spline(MathFunction):
    """`pieces(argument)`, for a piecewise polynomial on evenly spaced knots."""

    def __init__(self, pieces: "scipy.interpolate.PPoly", argument: Expr) -> None:
        super().__init__("spline", argument)
        self.pieces = pieces

    def derivative(self) -> "Spline":
        """UFL's differentiation calls this."""
        return Spline(self.pieces.derivative(), *self.ufl_operands)

    def _ufl_expr_reconstruct_(self, argument: Expr) -> "Spline":
        return Spline(self.pieces, argument)

    def _ufl_compute_hash_(self) -> int:
        return hash((self.pieces.c.tobytes(), self.ufl_operands))
