"""Nonexpansive operators, their calculus, and the constraints `fixed_point` and `argmin`."""
