"""`cv4q.learn_noise`, and the public form of the batch that it runs."""

from functools import partial
from pathlib import Path
from typing import Any

from qiskit import QuantumCircuit

from cv4q.arrays import Seed, real_number
from cv4q.batch.jobs import BatchJobs
from cv4q.batch.learning import LEARNING_FORMAT, LearningData, SavedLearning, learned_layers, learning_pubs
from cv4q.batch.limits import StatedLimits
from cv4q.batch.target_gates import runnable_stages
from cv4q.opening import FilePath
from cv4q.quantum.circuits.from_qiskit import typical_angles, unfold
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.circuits.waits import check_not_decoupled, wait_diagnostics
from cv4q.quantum.layering.fit import fit_layers
from cv4q.quantum.learning.repetitions import provisional_noise, wanted_shots
from cv4q.quantum.noise.public import Noise, learned_noise
from cv4q.quantum.shot_time import SHOT_SECONDS
from cv4q.quantum.shots.measurements import named_jobs
from cv4q.statistics.diagnostics import warn
from cv4q.store.call_folders import claim_folder, short_digest
from cv4q.store.device_identity import check_same_device
from cv4q.store.file import read_file
from cv4q.store.ledger import Submission
from cv4q.store.sampler import Retrieve, UserSampler, as_sampler
from cv4q.store.submitting import Submitter
from cv4q.store.tagging import Pub, bound_circuits


class LearningBatch(BatchJobs[LearningData]):
    """The circuits that learn a circuit's noise, and then their shots, as `Batch.load` gives them."""

    _saved_type = SavedLearning

    def __repr__(self) -> str:
        learning = self._inner
        sizes = f"layers={len(learning.guess)}, circuits={len(learning.run_flips)}, shots={learning.shots}"
        jobs = f"jobs={learning.job_count}, missing={len(learning.missing)}"
        mark = ", simulated" if learning.ledger.is_simulated else ""
        return f"LearningBatch({learning.identity:.8}: {sizes}, {jobs}{mark})"

    def sampler_pubs(self, job: int | None = None) -> list[Pub]:
        """Return twirled PUBs for any SamplerV2. Among several jobs, name one."""
        return learning_pubs(self._inner, self._checked_job(job))

    def circuits(self, job: int | None = None) -> list[QuantumCircuit]:
        """Return the PUBs' circuits one by one, without parameters, for any other way of running them."""
        return bound_circuits(self.sampler_pubs(job))

    def noise(self) -> Noise:
        """Fit the noise to the shots."""
        return fitted_noise(self._inner)


def fitted_noise(learning: LearningData) -> Noise:
    """Return the noise that a batch has learned, which names the device that ran it if that is known."""
    if learning.missing:
        raise ValueError(
            f"The noise cannot be fitted, since there are no results yet of {named_jobs(learning.missing)}."
        )
    types = [learning.circuit.types[layer_type] for layer_type in learning.layer_types]
    device = max((submission.device for submission in learning.ledger.submissions), default="")
    return learned_noise(types, learning.learned_channels(), device)


def learn_noise(
    sampler: Any,
    circuit: QuantumCircuit,
    path: FilePath | None = None,
    *,
    seed: Seed = None,
    precision: float = 0.02,
    retrieve: Retrieve | None = None,
) -> Noise:
    """Learn the noise of a circuit's layers on a device, and return it with its rates' errors.

    Args:
        sampler: A backend, one of IBM's Sessions or Batches, or any SamplerV2.
        circuit: It is transpiled for the device, and may have parameters. Its gates are packed into layers.
        path: Where the circuits are saved, with the job's id before the wait and then with their shots. The
            same call later takes them up, and pays for nothing twice. Without one, a paid call is saved in
            the user's state directory, and taken up if it did not finish.
        precision: The error to which one Pauli of this circuit will be estimated. It sets the shots.
        retrieve: As for `Batch.submit`.
    """
    user_sampler = UserSampler(as_sampler(sampler, seed), retrieve)
    precision = real_number(precision, "precision")
    layered = _packed_layers(circuit, user_sampler)
    own_folder = None
    if path is None and not user_sampler.is_local:
        own_folder = claim_folder(short_digest(["noise", learned_layers(layered), user_sampler.identity], 20))
        path = own_folder.path / "noise.nc"
    try:
        if path is not None and Path(path).exists():
            learning = _stored_learning(path, layered, user_sampler)
        else:
            learning = LearningData.draw(
                layered,
                range(len(layered.types)),
                provisional_noise(user_sampler.device).fit(layered.types, layered.qubits),
                wanted_shots(layered, precision),
                seed,
                stated=StatedLimits(),
                shot_seconds=user_sampler.shot_seconds(layered) or SHOT_SECONDS,
            )
        saved = SavedLearning(learning, path)
        submitter = Submitter(user_sampler, partial(_set_aside_code, path))
        submitter.send([saved])
        submitter.wait()
        noise = fitted_noise(saved.batch_data)
    except BaseException:
        if own_folder:
            own_folder.release()
        raise
    if own_folder:
        own_folder.finish()
    return noise


def _packed_layers(circuit: QuantumCircuit, sampler: UserSampler) -> LayeredCircuit:
    """Return the circuit in layers, or refuse one whose noise cannot be learned."""
    if isinstance(circuit, QuantumCircuit):
        circuit = circuit.assign_parameters(typical_angles(circuit.num_parameters))
    (layered,) = fit_layers([unfold(circuit)], provisional_noise(None), pack=True).parts
    if not layered.types:
        raise ValueError("The circuit has no two-qubit gate, so no noise to learn.")
    check_not_decoupled(layered)
    runnable_stages(layered, [], sampler.target)  # refuses gates that the backend lacks
    warn(wait_diagnostics(layered), stacklevel=3)
    return layered


def _set_aside_code(path: FilePath | None, submission: Submission) -> str:
    """Return the code by which the user lets a job run again, for messages."""
    name = repr(str(path))
    return f"`batch = cv4q.Batch.load({name}); batch.set_aside({submission.job}); batch.save({name})`"


def _stored_learning(path: FilePath, circuit: LayeredCircuit, sampler: UserSampler) -> LearningData:
    """Return the batch in a file, or refuse it if it is for other layers or ran on another device."""
    learning = read_file(path, LEARNING_FORMAT)
    if learned_layers(learning.circuit) != learned_layers(circuit) or len(learning.layer_types) < len(
        circuit.types
    ):
        raise ValueError(
            f"{path} learns the noise of other layers or qubits, so nothing was sent. Give another path."
        )
    devices = {submission.device for submission in learning.ledger.standing}
    check_same_device(sampler.identity, devices, path, is_complete=not learning.missing)
    return learning
