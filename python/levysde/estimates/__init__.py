"""What the studies share: averages over paths, the error from the step, and results."""
