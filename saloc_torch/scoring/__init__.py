"""The shadow pursuer, regret and the metrics."""
