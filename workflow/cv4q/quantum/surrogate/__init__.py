"""The *surrogate*: a classical model S of each instance's result, which serves as a control variate.

It takes an observable back through the circuit by Pauli propagation, and keeps at most a *budget* of Pauli
terms. `backward_pass.py` lists the steps of that, and `choosing.py` runs them. `propagation.py` holds their
record, and has `kernel.py` replay it for S in any instance and for its exact mean.
"""
