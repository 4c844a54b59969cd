"""Checks of the data alone. They run once for a fit, whatever is designed on it."""
