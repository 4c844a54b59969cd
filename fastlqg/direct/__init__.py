"""Estimators that see data only. Nothing here may import a model of the plant."""
