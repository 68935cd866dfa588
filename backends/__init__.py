"""Ways to run or emit a plan."""
