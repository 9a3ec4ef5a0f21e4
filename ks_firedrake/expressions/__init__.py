"""Scalar UFL expressions: evaluated with NumPy, analysed, or compiled to C loops."""

# ruff: noqa: F401
import firedrake  # first, so that it hands the command line to PETSc

from .analysis import (
    gross,
    is_affine,
    linear_relations,
    probes,
    singular_parts,
    split_product,
    summands,
    uniform_value,
)
from .intervals import Interval, enclose, value_range
from .kernel import Kernel, Loop, compiled, recording
from .nodes import Node
from .program import Program, constant_value, evaluate, tabulate
from .spline import Pieces, Spline
from .symbols import (
    AT_FIRST,
    AT_SECOND,
    COORDINATES,
    ENDS,
    HUGE,
    Expr,
    Scalar,
    Slot,
    Symbol,
    array_name,
    as_constant,
    constants_in,
    derivative,
    finite_or_zero,
    function_of,
    is_internal,
    name_of,
    names_in,
    parameters_in,
    slope,
    substitute,
    symbol,
    symbol_in,
)
