"""Compiled code only: arrays in, arrays out. Callers validate everything first."""
