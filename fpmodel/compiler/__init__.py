"""Passes from a cvxpy problem to a Form, and from a Form to the stages of a plan."""
