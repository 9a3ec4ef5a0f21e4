"""Figures, drawn from an output folder alone. They need no Firedrake."""
