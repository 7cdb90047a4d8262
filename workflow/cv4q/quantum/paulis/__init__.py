"""Paulis in their several forms, and the observables and bases made of them."""
