"""Control variates for probabilistic error cancellation and circuit cutting."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cv4q.statistics.diagnostics import ReliabilityWarning
from cv4q.statistics.estimate import estimate
from cv4q.statistics.qpd import QPD
from cv4q.statistics.result import Estimate
from cv4q.statistics.user_controls import Controls, CrossFit
from cv4q.statistics.weights_only import estimate_from_weights

if TYPE_CHECKING:
    from cv4q.batch.batch import Batch
    from cv4q.batch.learning_batch import learn_noise
    from cv4q.estimator.estimator import Estimator
    from cv4q.files.noise import read_noise
    from cv4q.files.noise_json import write_noise
    from cv4q.files.scales import read_scales, write_scales
    from cv4q.quantum.circuits.ising import ising
    from cv4q.quantum.extrapolation.public import extrapolate
    from cv4q.quantum.noise.public import Noise
    from cv4q.quantum.noise.scales import Scales
    from cv4q.quantum.pec import PEC
    from cv4q.quantum.planning.public import plan
    from cv4q.quantum.shots.public import expectation_values
    from cv4q.quantum.simulator.public import Simulator
    from cv4q.study.device_batches import missing_batches

__version__ = "1.3.0"

__all__ = [
    "PEC",
    "QPD",
    "Batch",
    "Controls",
    "CrossFit",
    "Estimate",
    "Estimator",
    "Noise",
    "ReliabilityWarning",
    "Scales",
    "Simulator",
    "estimate",
    "estimate_from_weights",
    "expectation_values",
    "extrapolate",
    "ising",
    "learn_noise",
    "missing_batches",
    "plan",
    "read_noise",
    "read_scales",
    "write_noise",
    "write_scales",
]

# Everything above the statistics floor loads on first use, since Qiskit is slow to import.
_LAZY = {
    "Batch": "cv4q.batch.batch",
    "Estimator": "cv4q.estimator.estimator",
    "PEC": "cv4q.quantum.pec",
    "Noise": "cv4q.quantum.noise.public",
    "Scales": "cv4q.quantum.noise.scales",
    "expectation_values": "cv4q.quantum.shots.public",
    "extrapolate": "cv4q.quantum.extrapolation.public",
    "Simulator": "cv4q.quantum.simulator.public",
    "learn_noise": "cv4q.batch.learning_batch",
    "write_noise": "cv4q.files.noise_json",
    "ising": "cv4q.quantum.circuits.ising",
    "missing_batches": "cv4q.study.device_batches",
    "plan": "cv4q.quantum.planning.public",
    "read_noise": "cv4q.files.noise",
    "read_scales": "cv4q.files.scales",
    "write_scales": "cv4q.files.scales",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'cv4q' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
