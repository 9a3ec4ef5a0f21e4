"""Data from outside a run: tables, pictures and other runs' fields, and how they get onto a mesh."""
