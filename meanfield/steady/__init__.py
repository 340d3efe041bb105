"""Where the mean field settles: an equilibrium, or a cycle."""
