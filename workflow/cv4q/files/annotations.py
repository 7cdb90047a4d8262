"""Reads the annotations of boxes in QPY without samplomatic, as far as they bear on layers and noise."""

import struct
from dataclasses import dataclass
from typing import Any

from qiskit.circuit.annotation import Annotation, QPYSerializer


@dataclass
class SavedAnnotation(Annotation):
    namespace: str = "unknown"
    ref: str | None = None
    site: str | None = None
    dressing: str | None = None


def _read(payload: bytes) -> SavedAnnotation:
    """IBM writes the class's name after its length, then the lengths of its fields, and then the fields."""
    if payload.startswith(b"\0\x0bInjectNoise"):
        # The site is not saved, so IBM reads it back as its default.
        return SavedAnnotation("samplomatic.inject_noise", ref=_fields(payload[13:], 2)[0], site="after")
    if payload.startswith(b"\0\x05Twirl"):
        return SavedAnnotation("samplomatic.twirl", dressing=_fields(payload[7:], 3)[1])
    return SavedAnnotation()


def _fields(payload: bytes, count: int) -> list[str]:
    start, fields = 8 * count, []
    for length in struct.unpack_from(f"!{count}Q", payload):
        fields.append(payload[start : start + length].decode())
        start += length
    return fields


class QpyAnnotations(QPYSerializer):
    def load_annotation(self, payload: bytes) -> Annotation:
        return _read(payload)

    def dump_annotation(self, namespace: str, annotation: Annotation) -> Any:
        return NotImplemented
