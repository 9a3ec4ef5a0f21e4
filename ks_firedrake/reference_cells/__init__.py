"""Basis functions and point location on cells. Stored frames need both without Firedrake."""
