"""Scalar UFL expressions evaluated point by point: with NumPy, or compiled to C."""
