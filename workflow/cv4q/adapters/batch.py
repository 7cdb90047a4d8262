"""The released path of `cv4q.Batch`."""

from cv4q.batch.batch import Batch

__all__ = ["Batch"]
