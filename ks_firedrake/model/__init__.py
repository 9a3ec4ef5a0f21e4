"""The equations: mobilities, potentials, species and signals. No mesh and no solver."""
