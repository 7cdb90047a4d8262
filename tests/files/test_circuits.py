import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3, qpy, transpile
from qiskit.quantum_info import Operator

import cv4q
from cv4q.files.circuits import read_circuit

QASM2 = 'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[2];\n'
QASM3 = 'OPENQASM 3.0;\ninclude "stdgates.inc";\nqubit[2] q;\n'


def layers(circuit):
    return cv4q.PEC(circuit, cv4q.Noise.uniform()).layers


def example():
    circuit = QuantumCircuit(3)
    circuit.sx(0)
    circuit.ecr(2, 0)
    circuit.u(0.1, 0.2, 0.3, 1)
    circuit.barrier()
    circuit.rzz(np.pi / 2, 0, 1)
    circuit.rzz(0.3, 1, 2)
    circuit.iswap(0, 2)
    circuit.swap(0, 1)
    return circuit


@pytest.mark.parametrize("module", [qasm2, qasm3, qpy])
def test_round_trip_whatever_the_file_is_called(tmp_path, module):
    path = tmp_path / "circuit.txt"
    if module is qpy:
        with path.open("wb") as file:
            qpy.dump(example(), file)
    else:
        path.write_text("// Größe\n" + module.dumps(example()), encoding="utf-16", newline="\r\n")
    circuit = read_circuit(path)
    assert Operator(circuit).equiv(Operator(example()))
    assert layers(circuit) == layers(example())


def test_physical_qubits_keep_their_numbers(tmp_path):
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    placed = transpile(circuit, coupling_map=[[0, 1], [1, 2], [3, 2]], initial_layout=[3, 2])
    (tmp_path / "a.qasm").write_text(qasm3.dumps(placed))
    assert "$3" in qasm3.dumps(placed)
    assert layers(read_circuit(tmp_path / "a.qasm")) == [(("cx", 3, 2),)]


@pytest.mark.parametrize("start", [QASM2, QASM3])
def test_an_included_definition_beats_qiskits_gate_of_that_name(tmp_path, start):
    (tmp_path / "mine.inc").write_text("gate rzz(t) a, b { rx(t) a; }", encoding="utf-8-sig")
    (tmp_path / "a.qasm").write_text(start + '// include "gone.inc";\ninclude "mine.inc"; rzz(1) q[0], q[1];')
    expected = QuantumCircuit(2)
    expected.rx(1, 0)
    assert Operator(read_circuit(tmp_path / "a.qasm")).equiv(Operator(expected))


@pytest.mark.parametrize("start", [QASM2, QASM3])
@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("\nfoo q[0];", r"a\.qasm, line 5: .*foo"),
        ("h q[0] h q[1];", r"a\.qasm, line 4: "),
        ("h q[0];\nh q[2];", r"a\.qasm, line 5: .*range"),
        ('include "good.inc";\nfoo q[0];', r"a\.qasm, line 5: .*foo"),
        ('include "bad.inc";', r"bad\.inc, line 2: "),
        ('include "gone.inc";', r"a\.qasm, line 4: Cannot read .*gone\.inc"),
        ('include "a.qasm";', "includes itself"),
        ("qreg r[4000000000];", "line 4: the register has 4,000,000,000 qubits"),
    ],
)
def test_errors_name_file_and_line(tmp_path, capsys, start, rest, message):
    (tmp_path / "good.inc").write_text("\n\n\ngate g a { h a; }\n")
    (tmp_path / "bad.inc").write_text("\ngate g a { h a a; }\n")
    (tmp_path / "a.qasm").write_text(start + rest)
    with pytest.raises(ValueError, match=message):
        read_circuit(tmp_path / "a.qasm")
    assert not capsys.readouterr().err


def test_files_that_hold_no_single_circuit(tmp_path):
    path = tmp_path / "a"
    with path.open("wb") as file:
        qpy.dump([example(), example()], file)
    two = path.read_bytes()
    for content, message in [
        (two, "2 circuits"),
        (two[:90], "damaged"),
        (b"", "empty"),
        (b"a,b", "OPENQASM"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            read_circuit(path)


@pytest.mark.parametrize(
    "start", ['OPENQASM 2.0; include "qelib1.inc";', 'OPENQASM 3.0; include "stdgates.inc";']
)
def test_definitions_that_unfold_without_end(tmp_path, start):
    doubled = (f"gate g{n + 1} a, b {{ g{n} a, b; g{n} b, a; }}" for n in range(40))
    lines = [start, "gate g0 a, b { cx a, b; }", *doubled, "qreg q[2];", "g40 q[0], q[1];"]
    (tmp_path / "a.qasm").write_text("\n".join(lines))
    with pytest.raises(ValueError, match="unfolds into more than 5,000,000 gates"):
        layers(read_circuit(tmp_path / "a.qasm"))
