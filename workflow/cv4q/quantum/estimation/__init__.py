"""The one way from what was measured to an `Estimate` and its doubts, by any method."""
