"""Mesh builders and readers, and the geometry that the schemes need."""

import firedrake  # noqa: F401  (first, so that it hands the command line to PETSc)
