"""The *surrogate*: a classical model S of each instance's result, which serves as a control variate.

It takes an observable back through the circuit by Pauli propagation, and keeps at most a *budget* of Pauli
terms. `backward_pass.py` lists the steps of that, `kernel.py` runs them, and `propagation.py` holds the
result, which gives S for any instance and its exact mean.
"""
