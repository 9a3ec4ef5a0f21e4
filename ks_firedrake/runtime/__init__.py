"""Processes, MPI, profiling events and Firedrake's internals. Nothing here knows of a model."""
