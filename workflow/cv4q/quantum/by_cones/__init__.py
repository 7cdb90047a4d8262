"""The estimator behind the methods `lightcone` and `surrogate`, which weights each term by its light cone.

`patches.py` sorts an observable's terms by their cones, `build.py` gives them their models, and
`estimator.py` combines them with the measured results.
"""
