"""Plans, their results, and the check against cvxpy's solvers."""
