"""cvxpy in and out: validating, reading into a Form, and publishing the answer."""
