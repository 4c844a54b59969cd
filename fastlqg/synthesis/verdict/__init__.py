"""Stage 4: from a control law on a fitted plant to its report."""
