"""Convex functions: value, gradient or prox, conjugate, Jacobian."""
