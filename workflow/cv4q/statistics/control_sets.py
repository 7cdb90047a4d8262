"""The paper's CV sets 1 to 5, written so that they apply to any QPD."""

import numpy as np

from cv4q.statistics.flat_qpd import FlatQPD
from cv4q.statistics.products import MAX_CONTROLS, Products, group_weights, site_products
from cv4q.statistics.validation import Seed

CONTROL_SETS = ("cv1", "cv2", "cv3", "cv4", "cv5")

_THETA = np.array([-1.5, -0.75, 0, 0.75, 1.5])[:, None]
_PHI = np.array([-3, -1.5, 0, 1.5, 3])[:, None]
_RANDOM_CONTROLS = 5


def control_set(qpd: FlatQPD, name: str, seed: Seed = 0) -> Products:
    """Build one of `CONTROL_SETS`. Only cv5 uses the seed."""
    u = qpd.w / qpd.gammas[qpd.site]  # ±1 when p is proportional to |q|
    # The paper splits a site's terms by sign. Splitting off the largest term is the same in PEC,
    # and gains twice as much in circuit cutting.
    largest = np.zeros(u.size, dtype=bool)
    largest[qpd.largest(np.abs(qpd.q))] = True
    if name == "cv1":
        factors = u[None, :]
    elif name == "cv2":
        factors = u * np.where(largest, 1 + _THETA, 1 - _THETA)
    elif name == "cv3":
        factors = u * np.where(largest, 1, 1 - _PHI)
    elif name == "cv4":
        groups = qpd.groups.max(initial=-1) + 1
        if groups >= MAX_CONTROLS:
            raise ValueError(
                f"cv4 has one control per group of sites, and this QPD has {groups:,} groups; the limit is "
                f"{MAX_CONTROLS - 1}. Name fewer with QPD(q, groups=...), or use another method."
            )
        return group_weights(qpd)
    else:
        # Terms that cannot be drawn take no random number, so that padding a site changes nothing.
        factors = np.zeros((_RANDOM_CONTROLS, u.size))
        possible = qpd.p > 0
        factors[:, possible] = np.random.default_rng(seed).standard_normal((_RANDOM_CONTROLS, possible.sum()))
    return site_products(qpd, factors)
