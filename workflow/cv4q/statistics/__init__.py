"""The statistics of quasiprobability sampling: QPDs, controls and estimators. Nothing here sees a circuit."""
