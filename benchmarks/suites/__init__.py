"""Suites for asv. They import nothing from their parent folder, which asv does not install."""
