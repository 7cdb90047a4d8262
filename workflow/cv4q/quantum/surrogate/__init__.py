"""A classical model of each instance's result, by truncated Pauli propagation, used as a control."""
