"""Circuits as layers of gates: their types, reading them from Qiskit, and checks of what they hold."""
