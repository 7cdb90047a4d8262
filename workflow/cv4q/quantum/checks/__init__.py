"""Checks: Clifford copies of a circuit, which measure how a device differs from its noise model."""
