"""The time loop: step control, refinement, diagnostics, and studies made of several runs."""
