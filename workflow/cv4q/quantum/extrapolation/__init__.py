"""Extrapolation to zero noise from amplified noise, with the surrogate as a control variate along the gain.

At the *gain* G, an instance inserts each Pauli of the noise model with G − 1 times its rate, and has the
weight 1. The *surrogate* is a truncated classical simulation, whose value is known at every gain. So only the
*residual*, the measured value less the surrogate's, needs to be extrapolated.

1. `gains.py` shares a batch's circuits among the gains, and draws their insertions.
2. `curves.py` finds the surrogate's value at each gain, and the damping of the paths that it added last.
3. `amplified.py` finds each Pauli's measured value at each gain, and all its errors.
4. `pooling.py` averages a batch's rounds, and `paulis.py` extrapolates each Pauli under the prior of
   `prior.py`.
5. `sums.py` adds the Paulis up to the observables.

`estimate.py` takes a batch through the steps 2 to 5, and `public.py` extrapolates the values of other tools.
"""
