"""Scalar UFL expressions evaluated point by point: with NumPy, or compiled to C."""

import firedrake  # noqa: F401  (first, so that it hands the command line to PETSc)
