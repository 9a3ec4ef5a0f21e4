"""Observers that write files, and the figures drawn from those files."""
