"""A primal-dual interior-point method on the conic expansion of a Form."""
