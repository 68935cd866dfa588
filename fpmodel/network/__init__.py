"""Networks of agents that keep their data, and agree on one shared variable."""
