"""Stokes and Navier–Stokes flow, as one more block of unknowns."""
