"""The time that a job takes on a device, which is what its user pays for.

IBM cancels a job after three hours: https://quantum.cloud.ibm.com/docs/guides/max-execution-time.
"""

from cv4q.quantum.shot_time import INSTANCE_COST, SHOT_SECONDS

JOB_SECONDS = 3 * 3600  # the most that one job may take
JOB_START_SECONDS = 2.0  # what IBM's guide estimate-job-run-time adds to each job


def instance_cost(shot_seconds: float) -> float:
    """Return what one more circuit costs, in shots. Loading it is no quicker where the shots are quick."""
    return INSTANCE_COST * max(1.0, SHOT_SECONDS / shot_seconds)


def run_seconds(shots: int, shot_seconds: float) -> float:
    """Return the device time of one circuit with all its shots."""
    return (instance_cost(shot_seconds) + shots) * shot_seconds


def check_affordable(seconds: float, max_seconds: float, qualifier: str = "") -> None:
    """Refuse PUBs that would take longer than the user allows. `qualifier` says how their time was found."""
    if seconds > max_seconds:
        rounded = float(f"{seconds:.3g}")
        raise ValueError(
            f"These PUBs would take about {rounded:,g} s on the device{qualifier}, and "
            f"max_seconds is {max_seconds:g}, so they were not submitted. Ask for a coarser precision, or "
            "raise max_seconds."
        )
