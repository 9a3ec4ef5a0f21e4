"""PETSc's SNES and KSP, for the stages of a system. They know nothing of models or schemes."""

import firedrake  # noqa: F401  (first, so that it hands the command line to PETSc)
