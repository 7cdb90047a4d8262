"""Saves a noise model as JSON, with its layers' gates and its rates' errors, and reads it back."""

import json
from dataclasses import replace
from typing import Any

from cv4q.files.writing import write_atomically
from cv4q.formatting import counted
from cv4q.opening import FilePath, parse_json
from cv4q.public import inner, wrap_in_public
from cv4q.quantum.circuits.layer_names import full_layer_name
from cv4q.quantum.encoding import encode_noise
from cv4q.quantum.noise.model import Channel, checked_channel, with_errors
from cv4q.quantum.noise.public import Noise, NoiseLike, as_model
from cv4q.quantum.paulis.labels import parse_pauli

KIND_KEY = "cv4q_noise"  # its value is the number of the file's format
_FORMAT = 1


def write_noise(noise: NoiseLike, path: FilePath) -> None:
    """Save a noise model, such as one from `learn_noise`, for `read_noise` or a study's config."""
    model = as_model(noise)
    if model.uniform or model.device or model.on_qubits:
        raise ValueError(
            f"{noise!r} cannot be saved, since it gets its layers only from a circuit. Save a model that was "
            "learned or read, and give one with boxes those as a circuit."
        )
    content = {
        KIND_KEY: _FORMAT,
        "learned_on": model.learned_on,
        "learned_layers": model.is_from_boxes,
        "gates": None if model.gates is None else list(map(full_layer_name, model.gates)),
        "widths": [channel.width for channel in model.channels],
        "channels": encode_noise(model.channels),
    }
    write_atomically(path, json.dumps(content) + "\n")


def parse_saved_noise(text: str, path: FilePath) -> Noise:
    """Return the noise in a file's text. It gets the checks of any user's noise, since it may be edited."""
    content = parse_json(text, path)
    try:
        if content[KIND_KEY] != _FORMAT:
            raise ValueError(
                f"it is in format {content[KIND_KEY]!r:.20}, from a newer cv4q. Upgrade this one."
            )
        gates, count = content["gates"], len(content["channels"])
        for name, entries in (("widths", content["widths"]), ("lists of gates", gates)):
            if entries is not None and len(entries) != count:
                raise ValueError(f"it has {len(entries)} {name}, but {counted(count, 'channel')}.")
        channels = list(map(_checked_channel, content["channels"], content["widths"]))
        model = inner(Noise(channels if gates is None else dict(zip(gates, channels, strict=True))))
        model = replace(
            model,
            channels=tuple(channels),
            side_stated=True,
            is_from_boxes=bool(content["learned_layers"]),
            learned_on=str(content["learned_on"]).strip(),
        )
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged or was edited ({error!r}).") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return wrap_in_public(Noise, model)


def _checked_channel(fields: dict[str, Any], width: int | None) -> Channel:
    paulis = [parse_pauli(label)[0] for label in fields["paulis"]]
    if len(paulis) != len(fields["rates"]):
        raise ValueError(f"a layer has {len(paulis):,} Paulis, but {len(fields['rates']):,} rates.")
    channel = checked_channel(paulis, fields["rates"], width)
    if "errors" in fields:
        channel = with_errors(channel, fields["errors"], "a layer")
    return replace(channel, after=bool(fields.get("after")), is_learned=bool(fields.get("learned")))
