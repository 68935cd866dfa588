"""Writes a plan as a standalone program."""
