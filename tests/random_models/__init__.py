"""Random case files, checked against a separate solver and against themselves written another way.

scripts/env python -m tests.random_models --help
"""
