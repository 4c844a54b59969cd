"""The public calls that join a fit, a law and a report."""
