"""The time that a job takes on a device, which is what its user pays for.

IBM cancels a job after three hours: https://quantum.cloud.ibm.com/docs/guides/max-execution-time.
"""

from cv4q.formatting import rough_seconds
from cv4q.quantum.shot_time import INSTANCE_COST, SHOT_SECONDS

JOB_SECONDS = 3 * 3600  # the most that one job may take
JOB_START_SECONDS = 2.0  # what IBM's guide estimate-job-run-time adds to each job


def instance_cost(shot_seconds: float) -> float:
    """Return what one more circuit costs, in shots. Loading it is no quicker where the shots are quick."""
    return INSTANCE_COST * max(1.0, SHOT_SECONDS / shot_seconds)


def run_seconds(shots: int, shot_seconds: float) -> float:
    """Return the device time of one circuit with all its shots."""
    return (instance_cost(shot_seconds) + shots) * shot_seconds


def unaffordable_message(seconds: float, max_seconds: float, qualifier: str = "", details: str = "") -> str:
    """Say that PUBs would take longer than the user allows. `qualifier` says how their time was found."""
    finding = (
        f"These PUBs would take about {rough_seconds(seconds)} on the device{qualifier}, and "
        f"max_seconds is {max_seconds:g}, so they are not submitted."
    )
    return " ".join(filter(None, [finding, details, "Ask for a coarser precision, or raise max_seconds."]))
