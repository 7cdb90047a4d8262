"""The one way from what was measured to an `Estimate` and its diagnostics, by any method.

A *round* is one sample of instances with its results, which `round_data.py` holds. `combined_fit.py` takes
the rounds through these steps:

1. `fitting.py` applies the method to each round, and `floors.py` widens error bars that rest on rare events.
2. `correction.py` corrects each round for a device that left its noise model.
3. `unseen_errors.py` adds the errors that no spread shows.
4. `combining.py` makes one fit of the rounds' fits.

`diagnostics.py` and `consistency.py` find reasons to distrust the result, and `raw.py` the value without PEC.
"""
