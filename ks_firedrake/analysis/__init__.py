"""Verdicts on a simulation or on its pieces: stability, collapse and verification."""
