"""PETSc's SNES and KSP, for the equations that a scheme poses."""

import firedrake  # noqa: F401  (first, so that it hands the command line to PETSc)
