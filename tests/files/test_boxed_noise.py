"""NoiseLearnerV3's results with their boxes, in memory and as IBM's own code saves them."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit, QuantumRegister, qpy
from qiskit.quantum_info import QubitSparsePauliList

import cv4q
from cv4q.public import inner

runtime = pytest.importorskip("qiskit_ibm_runtime")
from ibm_quantum_schemas.common import qpy as ibm_qpy  # noqa: E402
from qiskit_ibm_runtime.noise_learner_v3.converters import version_0_3  # noqa: E402
from qiskit_ibm_runtime.results.noise_learner_v3 import NoiseLearnerV3Result, NoiseLearnerV3Results  # noqa: E402
from samplomatic import InjectNoise, Twirl  # noqa: E402
from samplomatic.transpiler import generate_boxing_pass_manager  # noqa: E402
from samplomatic.utils import find_unique_box_instructions  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error::UserWarning:cv4q")

# The qubits in use are in a second register, so their numbers in it are not those in the circuit.
PLAIN = QuantumCircuit(QuantumRegister(3, "a"), QuantumRegister(9, "b"))
for _ in range(2):
    PLAIN.sx([9, 4, 7, 5, 10])
    PLAIN.cz(9, 4), PLAIN.cz(4, 7), PLAIN.cz(5, 10)
    PLAIN.barrier([9, 4, 7, 5, 10])
PLAIN.measure_active()
BOXED = generate_boxing_pass_manager(inject_noise_targets="gates").run(PLAIN)
BOXES = find_unique_box_instructions(BOXED)
METADATA = {"learning_protocol": "trex", "post_selection": {"fraction_kept": 1, "success_rates": {}}}
RESULTS = NoiseLearnerV3Results(
    NoiseLearnerV3Result.from_generators([QubitSparsePauliList.from_list(labels)], [rate], metadata=METADATA)
    for labels, rate in [(["IIIZX", "YIIII"], 0.01), (["IXIII"], 0.02), (["IIXII"], 0.03)]
)
EXPECTED = cv4q.Noise({"cz 4 9, cz 5 10": {"X4 Z5": 0.01, "Y10": 0.01}, "cz 4 7": {"X9": 0.02}}, "after")
MAPS, BY_REFERENCE = RESULTS.to_pauli_lindblad_maps(), RESULTS.to_dict(BOXES, require_refs=False)


def saved(folder, content):
    text = content if isinstance(content, str) else json.dumps(content, cls=runtime.RuntimeEncoder)
    (folder / "noise.json").write_text(text)
    return folder / "noise.json"


def as_qpy(folder):
    with (folder / "boxes.qpy").open("wb") as file:
        qpy.dump(BOXED, file, annotation_factories=ibm_qpy.ANNOTATION_FACTORIES)
    return folder / "boxes.qpy"


def as_sent():
    return version_0_3.noise_learner_v3_result_to_0_3(RESULTS).model_dump_json()


SOURCES = {
    "results": lambda d: cv4q.Noise(RESULTS, boxes=BOXES),
    "some results": lambda d: cv4q.Noise(RESULTS.data[:2], boxes=BOXES[:2]),
    "maps and circuit": lambda d: cv4q.Noise(MAPS, boxes=BOXED),
    "references": lambda d: cv4q.Noise(dict(reversed(BY_REFERENCE.items())), boxes=BOXED),
    "saved maps": lambda d: cv4q.read_noise(saved(d, MAPS), boxes=BOXES),
    "saved references": lambda d: cv4q.read_noise(saved(d, BY_REFERENCE), boxes=as_qpy(d)),
    "as sent": lambda d: cv4q.read_noise(saved(d, as_sent()), boxes=str(as_qpy(d))),
}


@pytest.mark.parametrize("source", SOURCES)
def test_maps_land_on_their_boxes_qubits(tmp_path, source):
    expected = cv4q.PEC(PLAIN, EXPECTED)
    assert len(expected.layers) == 4
    for circuit in (PLAIN, BOXED):
        pec = cv4q.PEC(circuit, SOURCES[source](tmp_path))
        assert (pec.layers, inner(pec).channels) == (expected.layers, inner(expected).channels)
        k = np.ones((1, pec.qpd.num_sites), int)
        assert pec.circuits(k)[0].count_ops() == expected.circuits(k)[0].count_ops()


@pytest.mark.parametrize(("std", "errors"), [(0.004, (0.004, 0.004)), (0, None), (np.nan, None)])
def test_the_rates_errors_as_sent(tmp_path, std, errors):
    generators = [QubitSparsePauliList.from_list(["IIIZX", "YIIII"])]
    first = NoiseLearnerV3Result.from_generators(generators, [0.01], [std], METADATA)
    sent = version_0_3.noise_learner_v3_result_to_0_3(NoiseLearnerV3Results([first, *RESULTS.data[1:]]))
    noise = cv4q.read_noise(saved(tmp_path, sent.model_dump_json()), boxes=BOXES)
    assert inner(cv4q.PEC(PLAIN, noise)).channels[0].errors == errors


@pytest.mark.parametrize(("std", "errors"), [(0.004, (0.004, 0.004, 0.001)), (np.nan, None)])
def test_the_rates_errors_in_python(std, errors):
    generators = [QubitSparsePauliList.from_list(labels) for labels in (["IIIZX", "YIIII"], ["IIIIZ"])]
    results = [
        NoiseLearnerV3Result.from_generators(generators, [0.01, 0.02], [std, 0.001]),
        *RESULTS.data[1:],
    ]

    def first_errors(layers, **options):
        return inner(cv4q.PEC(PLAIN, cv4q.Noise(layers, boxes=BOXES, **options))).channels[0].errors

    for layers in (NoiseLearnerV3Results(results), results, dict(zip(BY_REFERENCE, results, strict=False))):
        assert first_errors(layers) == errors
    assert first_errors(results, errors=[[0.1, 0.2, 0.3], [0], [0]]) == (0.1, 0.2, 0.3)
    assert first_errors(results, errors=[[0, 0, 0], [0], [0]]) is None


def box(add, *annotations):
    circuit = QuantumCircuit(2)
    with circuit.box(annotations):
        add(circuit)
    return circuit


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: cv4q.Noise(RESULTS), "give the boxes"),
        (lambda d: cv4q.PEC(BOXED, MAPS[:2]), "give those with boxes="),
        (lambda d: cv4q.Noise(BY_REFERENCE), "give the boxes"),
        (lambda d: cv4q.read_noise(saved(d, MAPS)), "give the boxes"),
        (lambda d: cv4q.Noise(MAPS[:1], boxes=BOXES), "1 maps, but 3 boxes"),
        (lambda d: cv4q.Noise({"other": MAPS[0]}, boxes=BOXES), "No box has an InjectNoise"),
        (lambda d: cv4q.Noise(MAPS, boxes=[b.operation for b in BOXES]), "does not say on which qubits"),
        (lambda d: cv4q.PEC(QuantumCircuit(12), cv4q.Noise(MAPS, boxes=BOXES)), "not one of the circuit's"),
        (lambda d: cv4q.Noise(MAPS[:1], boxes=box(lambda c: c.cz(0, 1))), "2 qubits, but its map spans 5"),
        (lambda d: cv4q.Noise([{}], boxes=box(lambda c: (c.cz(0, 1), c.cz(0, 1)))), "Box 1 is no layer"),
        (lambda d: cv4q.Noise([{}], boxes=box(lambda c: (c.cz(0, 1), c.h(0)), Twirl())), "gates after its"),
        (
            lambda d: cv4q.Noise([{}], boxes=box(lambda c: c.cz(0, 1), InjectNoise("r", site="before"))),
            "Say which holds",
        ),
        (lambda d: cv4q.Noise([], "later"), "when must be"),
    ],
)
def test_refusals(tmp_path, make, message):
    with pytest.raises(ValueError, match=message):
        make(tmp_path)


def test_noise_of_no_stated_side_in_boxes_that_state_one():
    with pytest.warns(UserWarning, match="boxes have their noise after their gates"):
        cv4q.PEC(BOXED, [{"X4": 0.01}, {"X9": 0.02}])
