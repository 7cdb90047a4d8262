"""Plans find what a precision will cost on a device.

`pilots.py` and `check_trials.py` measure the variances without a device, `costs.py` finds the cheapest sizes
for them, and `planner.py` joins the two. `benchmarks/run plans` follows plans, and compares their true errors
with the precision that they promised. That tests the constants of this folder together. A constant's comment
names a benchmark only where one bears on that constant in particular.

A batch with noise gains has its own files. `gain_curves.py`, `gain_pilot.py` and `gain_correlations.py`
measure without a device, `gain_forecast.py` finds the error bars at any sizes, and `gain_planner.py` searches
the sizes with `costs.py`. `benchmarks/run gain_plans` follows those plans.
"""
