"""Checks of a control law on the fitted plant."""
