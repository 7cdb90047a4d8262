"""The circuit's Paulis, rewritten as the planner changes the frame in which the state is stored."""

import numpy as np

from cv4q.statistics.validation import Integers


class Tableau:
    """Row r is i^phase[r] · X^x[:, r] · Z^z[:, r]."""

    def __init__(self, codes: Integers, signs: Integers) -> None:
        self.x, self.z = np.ascontiguousarray(codes.T & 1 != 0), np.ascontiguousarray(codes.T & 2 != 0)
        self.phase = ((self.x & self.z).sum(axis=0) + 1 - signs) % 4

    def cnot(self, control: int, target: int) -> None:
        self.x[target] ^= self.x[control]
        self.z[control] ^= self.z[target]

    def quarter_turn(self, x: np.ndarray, z: np.ndarray, phase: int) -> None:
        """Follow the state through exp(−iπ/4·G): rows Q that anticommute with G become −iGQ."""
        swaps = self.x[z].sum(axis=0)
        turned = (swaps + self.z[x].sum(axis=0)) % 2 == 1
        self.phase = (self.phase + turned * (phase - 1 + 2 * swaps)) % 4
        self.x[x] ^= turned
        self.z[z] ^= turned
