"""From a fitted plant and weights to the control law that will run."""
