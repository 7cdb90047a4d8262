"""Floor 1: QPDs, controls and estimators, on NumPy and SciPy alone."""
