"""Recorded data, and its reduction to moments."""
