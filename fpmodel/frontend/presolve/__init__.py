"""Exact reductions of a Form. Each new row combines old ones, which is also how multipliers return."""
