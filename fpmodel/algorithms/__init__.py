"""One iteration a file; restarts, stopping and progress are shared."""
