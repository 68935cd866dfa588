"""The array language: ordinary NumPy code is recorded as a Program, which lowers to scalar loops."""
