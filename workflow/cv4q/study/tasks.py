"""What both the estimating jobs and the tables need to know about tasks.

A task is one value that a study estimates: an observable, in one basis or several together, after `n_trot`
steps of an experiment's circuit. The numerous jobs import this module, so it must not import xarray.
"""

from collections.abc import Collection

from cv4q.quantum.paulis.labels import Pauli
from cv4q.statistics.methods import EXTRAPOLATE, METHODS

KEYS = ("experiment", "n_trot", "basis", "observable")  # together they name a task
# A task with noise gains has the last of these alone, and any other task has the PEC methods of the config.
STUDY_METHODS = METHODS | {EXTRAPOLATE.name: EXTRAPOLATE}


def is_profile(terms: Collection[Pauli]) -> bool:
    """Return whether an observable gives a value for each qubit: it has several terms, all of weight 1."""
    return len(terms) > 1 and all(len(pauli) == 1 for pauli in terms)
