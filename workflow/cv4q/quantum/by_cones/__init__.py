"""The estimator behind both `lightcone` and `surrogate`, which weights each term by its own light cone."""
