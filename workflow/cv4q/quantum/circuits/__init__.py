"""The layered circuit, and how one is read from Qiskit."""
