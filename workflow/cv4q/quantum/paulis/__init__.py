"""Pauli operators as labels and as bits, and the observables and measurement bases made of them."""
