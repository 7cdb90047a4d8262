"""What a method saves in device time, which is less than its DAF wherever shots are the main cost."""

import numpy as np

from cv4q.quantum.planning.costs import MAX_SHOTS
from cv4q.statistics.metrics import daf
from cv4q.statistics.validation import Floats
from cv4q.study.tasks import Estimates

# What one more instance costs, in shots, and where.
INSTANCE_COSTS = {0: "instances are free", 14: "IBM, at most", 700: "a fee per circuit"}


def time_saved(table: Estimates, instance_cost: float) -> Floats:
    """[task, method]: the basic estimator's time over the method's, each at its best shots per instance.

    This is `Estimates.cheapest` for a precision so fine that the guards' fewest instances play no part. It is
    NaN without a DAF, and where the shots' part of the variance is not known.
    """
    instances, shots = table.instances[:, None], table.shots[:, None]

    def cost(stderr: Floats, shot_share: Floats) -> Floats:
        share = np.where(stderr == 0, 1, shot_share)
        lasting, per_shot = 1 - share + share / np.sqrt(instances), share * shots
        best = np.clip(np.sqrt(instance_cost * per_shot / lasting).round(), 1, MAX_SHOTS)
        return stderr**2 * (lasting + per_shot / best) * (instance_cost + best)

    # The ceiling is the basic estimator's variance over its shots' part.
    basic = cost(table.basic_stderr[:, None], 1 / np.maximum(table.ceiling_daf, 1)[:, None])
    return np.where(shots > 1, daf(basic, cost(table.stderr, table.shot_share)), np.nan)
