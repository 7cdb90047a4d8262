"""A batch in the formats of IBM's service, as its own schemas write them. Nothing is sent."""

import json
from importlib import import_module

import numpy as np
import pytest
from qiskit_ibm_runtime import Executor, RuntimeEncoder, SamplerV2
from qiskit_ibm_runtime.decoders.executor.decoder import ExecutorResultDecoder
from qiskit_ibm_runtime.executor_sampler.prepare import prepare
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

import cv4q
from support.batch_cases import noisy_device

CIRCUIT = cv4q.ising(3, 1, h=0.4, J=0.5)
BATCH = cv4q.Batch(cv4q.PEC(CIRCUIT, cv4q.Noise.uniform(0.004)), {"Z0": 1, "Y2": 2}, 30, 5, 1, calibration=30)
DEVICE = noisy_device(CIRCUIT, [])[0]
pytestmark = pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")


def seeded(primitive):
    runner = primitive(DEVICE)
    runner.options.simulator.seed_simulator = 1
    return runner


def as_served(result, version="v2.0"):
    models = import_module(f"ibm_quantum_schemas.executor.version_{version[1]}_{version[3]}.models")
    tensor = models.CompressedTensorModel if version == "v2.0" else models.TensorModel
    data = [
        {"results": {name: tensor.from_numpy(bits) for name, bits in item.items()}, "metadata": {}}
        for item in result
    ]
    return models.QuantumProgramResultModel(
        data=data, metadata={"chunk_timing": []}, passthrough_data=result.passthrough_data
    ).model_dump_json()


@pytest.fixture(scope="module")
def executed():
    """The result of the program as it would arrive at the service."""
    converter, runner = QUANTUM_PROGRAM_PARAMS_CONVERTERS["v2.0"], seeded(Executor)
    sent = converter.encoder(BATCH.executor_program(), runner.options).model_dump_json()
    program = converter.decoder(converter.model.model_validate_json(sent))[0]
    for item in program.items:
        item.samplex.finalize()
    return runner.run(program).result()


@pytest.mark.parametrize("version", ["v0.2", "v1.0", "v1.1", "v2.0"])
def test_the_executors_saved_result(executed, version, tmp_path):
    (tmp_path / "r.json").write_text(text := as_served(executed, version))
    assert BATCH.estimate(tmp_path / "r.json") == BATCH.estimate(executed)
    assert BATCH.estimate(ExecutorResultDecoder.decode(text)) == BATCH.estimate(executed)


def test_the_samplers_saved_result(tmp_path):
    runner = seeded(SamplerV2)
    result = runner.run(BATCH.sampler_pubs()).result()
    pubs = [type(pub)(pub.data, {"circuit_metadata": pub.metadata["circuit_metadata"]}) for pub in result]
    (tmp_path / "encoded.json").write_text(json.dumps(pubs, cls=RuntimeEncoder))
    program, _ = prepare(BATCH.sampler_pubs(), runner.options, backend=DEVICE)
    (tmp_path / "served.json").write_text(as_served(seeded(Executor).run(program).result()))
    for name in ("encoded.json", "served.json"):
        assert BATCH.estimate(tmp_path / name) == BATCH.estimate(result)


def test_a_sampler_may_twirl_again(tmp_path):
    runner = seeded(SamplerV2)
    runner.options.twirling.enable_measure = True
    runner.options.twirling.num_randomizations = 1
    found = BATCH.estimate(runner.run(BATCH.sampler_pubs()).result())
    assert abs(found.value - (np.cos(0.4) - 2 * np.sin(0.4) * np.cos(0.5))) < 3 * found.stderr < 0.9
    program, _ = prepare(BATCH.sampler_pubs(), runner.options, backend=DEVICE)
    (tmp_path / "r.json").write_text(as_served(seeded(Executor).run(program).result()))
    with pytest.raises(ValueError, match="twirled these circuits again"):
        BATCH.estimate(tmp_path / "r.json")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"v2.0"', '"v3.0"', "not 'v3.0'"),
        ("[30,5,2]", "[30,6,2]", r"shape \[30, 6, 2\] cannot have 38 bytes"),
        ("[30,5,2]", "[-30,-5,2]", "cannot have the shape"),
        ('"batch":"', '"batch":"0', "These results are of the batch 0"),
        ('"results"', '"result"', "damaged"),
    ],
)
def test_bad_files_are_named(executed, old, new, message, tmp_path):
    (tmp_path / "r.json").write_text(as_served(executed).replace(old, new))
    with pytest.raises(ValueError, match=message):
        BATCH.estimate(tmp_path / "r.json")
