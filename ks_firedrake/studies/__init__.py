"""What takes many runs: an accuracy to reach, orders of convergence, and fits."""
