"""Pseudo-arclength continuation of any G(x, p) = 0 that can give its stability."""
