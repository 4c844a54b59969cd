"""Helpers that know nothing of control: arguments, files, memory, tasks and text."""
