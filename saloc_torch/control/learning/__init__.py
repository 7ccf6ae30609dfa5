"""Learning how a pursuer differs from its model, and making up for latency."""
