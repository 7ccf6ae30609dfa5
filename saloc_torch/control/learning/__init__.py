"""Learning how a pursuer differs from its model."""
