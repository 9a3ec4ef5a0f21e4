"""Stored runs, diagrams, sweeps and fits, as objects for users."""
