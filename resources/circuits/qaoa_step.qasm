// One QAOA round for MaxCut on a ring of 8 qubits, at fixed angles.
OPENQASM 2.0;
include "qelib1.inc";
qreg q[8];
rzz(-0.5) q[0], q[1];
rzz(-0.5) q[2], q[3];
rzz(-0.5) q[4], q[5];
rzz(-0.5) q[6], q[7];
rzz(-0.5) q[1], q[2];
rzz(-0.5) q[3], q[4];
rzz(-0.5) q[5], q[6];
rzz(-0.5) q[7], q[0];
rx(0.6) q;
