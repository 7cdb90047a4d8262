"""Warnings about data that can be estimated from, but probably should not be."""


class ReliabilityWarning(UserWarning):
    """The estimate was computed, but it or its error bar may be wrong."""
