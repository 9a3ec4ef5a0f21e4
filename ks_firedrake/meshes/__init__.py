"""Mesh builders and readers, and the geometry that the schemes need."""
