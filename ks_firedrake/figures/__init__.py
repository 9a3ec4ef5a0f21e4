"""Figures, drawn from stored results alone. They need no Firedrake."""
