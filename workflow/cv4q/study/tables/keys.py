"""What names a task. The numerous jobs import this module, so it must not import xarray."""

KEYS = ("experiment", "n_trot", "basis", "observable")
