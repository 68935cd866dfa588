"""The Form, which is a model as arrays, maps and functions, and its split."""
