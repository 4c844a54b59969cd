"""Stage 3: from a fitted plant to the control law that will run."""
