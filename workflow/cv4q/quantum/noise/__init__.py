"""Noise channels and where they come from, readout errors, and how much of the noise PEC cancels."""
