"""Decides which of a circuit's two-qubit gates form each noisy layer. `fit.py` is the way in."""
