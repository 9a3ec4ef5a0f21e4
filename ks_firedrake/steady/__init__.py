"""States with F = 0: finding them, their eigenvalues, and the branches that they form."""
