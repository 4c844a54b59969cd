"""Built-in plants."""

from .model.plant import Plant

__all__ = ["example"]


def example() -> Plant:
    """The example of Al Makdah and Pasqualetti, who use it with Q = 5 and R = 1."""
    return Plant(A=[[0.7, 1.2], [0.0, 0.4]], B=[[0.0], [1.0]], C=[[1.0, 0.0]], Qw=2.0, Rv=1.0)
