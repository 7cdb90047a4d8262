"""Learns the noise of a circuit's layers, by repeating each type of layer many times.

`repetitions.py` chooses the circuits, and `fit.py` fits the rates to their shots. The circuits are checks in
the sense of `quantum/checks/`, whose fit does the work. `batch/learning.py` runs and stores them.
"""
