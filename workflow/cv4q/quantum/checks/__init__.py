"""Checks: Clifford copies of a circuit, which measure how a device differs from its noise model.

`drawing.py` draws the checks, and `simulation.py` simulates them. `paths.py` follows a measured Pauli back
through a check, which gives its known answer, and `readings.py` sets what was measured against those answers.
`fit.py` fits the rates of `unknowns.py` to the readings, under `prior.py` and with the solver in `ridge.py`.
`device.py` judges each term by that fit, `response.py` asks the surrogate what the changed rates do to it,
and `correction.py` corrects it. "The correction by checks" in docs/derivations.md has the mathematics.
"""
