"""Reads a circuit from OpenQASM 2, OpenQASM 3 or QPY, whichever the file holds.

The annotations of boxes in QPY are read without samplomatic, as far as they bear on layers and noise.
"""

import io
import re
import struct
import traceback
from collections.abc import Iterator, Sequence
from contextlib import redirect_stderr
from dataclasses import dataclass
from pathlib import Path
from types import NotImplementedType
from typing import NamedTuple

from qiskit import QuantumCircuit, qasm2, qasm3, qpy
from qiskit.circuit.annotation import Annotation, QPYSerializer

from cv4q.opening import FilePath, decode, read_bytes, read_text
from cv4q.quantum.circuits.definitions import MAX_GATES
from cv4q.quantum.circuits.from_qiskit import MAX_QUBITS

MAX_LINES = 1_000_000
_MAX_BITS = 1_000_000
_BUILT_IN_INCLUDES = ("qelib1.inc", "stdgates.inc")
_STRING_OR_COMMENT = re.compile(r'"[^"\n]*"|//[^\n]*|/\*.*?\*/', re.DOTALL)
_INCLUDE = re.compile(r"""\binclude\s*["']([^"'\n]+)["']\s*;""")
_REGISTER = re.compile(r"\b(?:([qc])reg\s+\w+|(qu)?bit)\s*\[\s*(\d{1,100})\s*\]")
_DEFINITION = re.compile(r"\bgate\s++(\w++)[^{};]*+(?:\{([^{}]*+)\})?")
# This fits the messages of Qiskit's OpenQASM 2 parser, ANTLR, the openqasm3 package and Qiskit's importer.
_ERROR_POSITION = re.compile(r"(?:<input>:|line |L)?(\d+)[,:]C?\d+:? (.*)")


@dataclass
class SavedAnnotation(Annotation):
    """A stand-in for one of samplomatic's annotations, with the attributes that cv4q reads."""

    namespace: str = "unknown"
    ref: str | None = None
    site: str | None = None
    dressing: str | None = None


def _parse_annotation(payload: bytes) -> SavedAnnotation:
    """Read IBM's layout: the length of the class's name, that name, the fields' lengths, and the fields."""
    if payload.startswith(b"\0\x0bInjectNoise"):
        # The site is not saved, so IBM reads it back as its default.
        return SavedAnnotation(
            "samplomatic.inject_noise", ref=_parse_fields(payload[13:], 2)[0], site="after"
        )
    if payload.startswith(b"\0\x05Twirl"):
        return SavedAnnotation("samplomatic.twirl", dressing=_parse_fields(payload[7:], 3)[1])
    return SavedAnnotation()


def _parse_fields(payload: bytes, count: int) -> list[str]:
    start, fields = 8 * count, []
    for length in struct.unpack_from(f"!{count}Q", payload):
        fields.append(payload[start : start + length].decode())
        start += length
    return fields


class QpyAnnotations(QPYSerializer):
    """Lets `qpy.load` read annotations as `SavedAnnotation`s. It writes none."""

    def load_annotation(self, payload: bytes) -> Annotation:
        return _parse_annotation(payload)

    def dump_annotation(self, namespace: str, annotation: Annotation) -> bytes | NotImplementedType:
        return NotImplemented


class _Line(NamedTuple):
    """A line of a program, with the file that it came from."""

    path: FilePath
    number: int
    text: str

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.number}"


def read_circuit(path: FilePath) -> QuantumCircuit:
    content = read_bytes(path)
    if content.startswith(b"QISKIT"):
        return parse_qpy(content, str(path))
    lines = []
    for line in _program_lines(decode(content, path), path, ()):
        lines.append(line)
        if len(lines) > MAX_LINES:
            raise ValueError(f"{path} has more than {MAX_LINES:,} lines, the limit for a circuit.")
        _check_register_sizes(line)
    source = "\n".join(line.text for line in lines)
    parse = _parse_qasm2
    if _qasm_version(source, lines, path) == 3:
        _check_definition_sizes(source, lines)
        parse = qasm3.loads

    printed = io.StringIO()  # ANTLR prints a syntax error's place, and leaves it out of the exception
    try:
        with redirect_stderr(printed):
            return parse(source)
    except Exception as error:  # the OpenQASM 3 importer lets errors of any type through
        raise ValueError(_describe_parser_error(error, printed.getvalue(), lines, path)) from None


def parse_qpy(content: bytes, name: str) -> QuantumCircuit:
    """Return the one circuit in QPY data. Messages call the data `name`."""
    try:
        circuits = qpy.load(io.BytesIO(content), annotation_factories={"": QpyAnnotations})
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Qiskit's Rust code is no Exception
        cause = str(getattr(error, "message", error)).strip().partition("\n")[0]
        raise ValueError(f"{name} is damaged QPY, or comes from a newer Qiskit ({cause}).") from None
    if len(circuits) != 1:
        raise ValueError(f"{name} holds {len(circuits)} circuits; it must hold exactly one.")
    return circuits[0]


def _program_lines(text: str, path: FilePath, parents: tuple[Path, ...]) -> Iterator[_Line]:
    """Yield a program's lines without comments, and with its includes in place and decoded like any text.

    `parents` are the files that include this one.
    """
    parents = (*parents, Path(path).resolve())
    code = _STRING_OR_COMMENT.sub(_blank_if_comment, text)
    for number, line in enumerate(code.replace("\xa0", " ").split("\n"), 1):
        start = 0
        for include in _INCLUDE.finditer(line):
            if include[1] in _BUILT_IN_INCLUDES:
                continue
            yield _Line(path, number, line[start : include.start()])
            start = include.end()
            included = Path(path).parent / include[1]
            try:
                if included.resolve() in parents:
                    raise ValueError(f"{included} includes itself.")
                included_text = read_text(included)
            except ValueError as error:
                raise ValueError(f"{path}, line {number}: {error}") from None
            yield from _program_lines(included_text, included, parents)
        yield _Line(path, number, line[start:])


def _blank_if_comment(match: re.Match[str]) -> str:
    """Keep a string, and replace a comment by its line ends, so that later lines keep their numbers."""
    if match[0].startswith('"'):
        return match[0]
    return " " + "\n" * match[0].count("\n")


def _check_register_sizes(line: _Line) -> None:
    """Refuse a huge register, since the parsers would build one of any size."""
    for qasm2_prefix, qasm3_prefix, size in _REGISTER.findall(line.text):
        is_quantum = qasm2_prefix == "q" or qasm3_prefix == "qu"
        limit, unit = (MAX_QUBITS, "qubits") if is_quantum else (_MAX_BITS, "bits")
        if int(size) > limit:
            raise ValueError(f"{line.place}: the register has {int(size):,} {unit}; the limit is {limit:,}.")


def _check_definition_sizes(source: str, lines: Sequence[_Line]) -> None:
    """Refuse a gate of too many others, since the OpenQASM 3 importer unfolds a gate as it reads it."""
    sizes: dict[str, int] = {}
    for definition in _DEFINITION.finditer(source):
        name, body = definition[1], definition[2] or ""
        sizes[name] = 1 + sum(sizes.get(word, 0) for word in re.findall(r"\w+", body))
        if sizes[name] > MAX_GATES:
            place = lines[source.count("\n", 0, definition.start())].place
            raise ValueError(f"{place}: {name} unfolds into more than {MAX_GATES:,} gates, the limit.")


def _qasm_version(source: str, lines: Sequence[_Line], path: FilePath) -> int:
    if not source.strip():
        raise ValueError(f"{path} is empty.")
    if stated := re.match(r"\s*OPENQASM\s+(\d+)", source):
        if stated[1] in ("2", "3"):
            return int(stated[1])
    elif "OPENQASM" not in source:
        if re.search(r"stdgates\.inc|\bqubit\b", source):
            return 3
        if re.search(r"qelib1\.inc|\bqreg\b", source):
            return 2
    first = next(line for line in lines if line.text.strip())
    raise ValueError(f"{first.place}: expected 'OPENQASM 2.0;' or 'OPENQASM 3.0;', or a file in QPY format.")


def _parse_qasm2(source: str) -> QuantumCircuit:
    """Parse with the gates that Qiskit writes without a definition, such as rzz, unless the file has one."""
    defined = set(re.findall(r"\bgate\s+(\w+)", source))
    qiskit_gates = [gate for gate in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if gate.name not in defined]
    return qasm2.loads(
        source,
        include_path=(),
        custom_instructions=qiskit_gates,
        custom_classical=qasm2.LEGACY_CUSTOM_CLASSICAL,
    )


def _describe_parser_error(error: Exception, printed: str, lines: Sequence[_Line], path: FilePath) -> str:
    """Name the file and line of a parser's error. `printed` is what the parser wrote to standard error."""
    message = str(getattr(error, "message", error)) or type(error).__name__
    if position := _ERROR_POSITION.match(message) or _ERROR_POSITION.match(printed):
        number, message = int(position[1]), position[2]
    else:
        # An index out of range, say, has no position, but the importer was at a node that has one.
        nodes = (frame.f_locals.get("node") for frame, _ in traceback.walk_tb(error.__traceback__))
        spans = [span for node in nodes if (span := getattr(node, "span", None))]
        number = spans[-1].start_line if spans else 0
    place = lines[min(number, len(lines)) - 1].place if number else path
    return f"{place}: {message.rstrip('.')}."
