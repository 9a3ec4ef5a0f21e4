"""Discretisations: the abstract scheme, its two instances, the fluxes and the PETSc solvers."""

import firedrake  # noqa: F401  (first, so that it hands the command line to PETSc)
