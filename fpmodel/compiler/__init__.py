"""From a Form to its stages: scaling, and the choice of T and algorithm."""
