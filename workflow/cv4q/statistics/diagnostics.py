"""Warnings about data that can be estimated from, but probably should not be."""

from cv4q.statistics.sample import Sample


class ReliabilityWarning(UserWarning):
    """The estimate was computed, but it or its error bar may be wrong."""


def warn_if_unreliable(sample: Sample, method: str) -> None:
    """Issue a `ReliabilityWarning` for each sign of trouble."""
