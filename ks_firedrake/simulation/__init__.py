"""The time loop: observers, refinement, diagnostics, and the watch on the guarantees."""
