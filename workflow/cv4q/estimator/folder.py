"""Names the files of an Estimator's batches and learned noise, so that a later run finds them again.

A batch answers one *point*, which is a circuit at one set of parameter values with its observables and its
precision. The file's name holds a digest of that question, and one of the device that ran it.

Release 1.2 named no device. Its batches answer only once the user has *adopted* them for one.
"""

import json
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

from cv4q.batch.file import read_batch
from cv4q.estimator.options import AUTO, method_for
from cv4q.estimator.points import PubPoint, observable_texts
from cv4q.files.writing import write_atomically
from cv4q.quantum.encoding import decode_noise, encode_noise
from cv4q.quantum.noise.model import Channel
from cv4q.store.call_folders import short_digest

# Release 1.2 named a batch by its question alone, with the observables in the order in which they came.
_WITHOUT_DEVICE = re.compile(r"[0-9a-f]{20}-[0-9]+\.nc")
_ADOPTED = "adopted.json"  # gives each such file's device, and the order of its observables
_JSON_FORMAT = 1


class BatchFolder:
    """The part of a folder that belongs to one device, which `device_identity` names."""

    def __init__(self, path: Path, device: str) -> None:
        self.path = path
        self._device = device
        self._device_digest = short_digest(device)

    def batch_file(self, point: PubPoint, number: int, method: str, *, with_checks: bool) -> Path:
        """Return the file that answers a point which has been asked for `number` times before.

        If there is none, return the path for a new one. A call that names its method gets a second file
        where the point's first batch is of the other method.
        """
        first = self._first_batch_file(point, number, with_checks=with_checks)
        if method == AUTO:
            return first
        ending = method if with_checks else f"{method}-unchecked"
        second = self.path / f"{point.digest}-{self._device_digest}-{number}-{ending}.nc"
        if second.exists():
            return second
        if first.exists() and method != method_for(read_batch(first).gains):
            return second
        return first

    def _first_batch_file(self, point: PubPoint, number: int, *, with_checks: bool) -> Path:
        """Return the file of a point's first batch. One with checks also serves a call without."""
        adopted = self._adopted_files(point, with_checks=with_checks)
        if number < len(adopted):
            return adopted[number]
        stem = f"{point.digest}-{self._device_digest}-{number}"
        checked = self.path / f"{stem}.nc"
        unchecked = self.path / f"{stem}-unchecked.nc"
        if with_checks or (checked.exists() and not unchecked.exists()):
            return checked
        return unchecked

    def batch_files(self) -> list[Path]:
        """Return the files of all batches of this device."""
        adopted = [
            self.path / name for name, entry in self._adopted.items() if entry["device"] == self._device
        ]
        named = sorted(self.path.glob(f"*-{self._device_digest}-*.nc"))
        return [path for path in adopted if path.exists()] + named

    def learning_file(self, layers: Iterable[Hashable]) -> Path:
        """Return the file of the batch that learns these layers' noise. Their reprs name it."""
        return self.path / f"noise-{short_digest(sorted(map(repr, layers)), 20)}-{self._device_digest}.nc"

    def learning_files(self) -> list[Path]:
        return sorted(self.path.glob(f"noise-*-{self._device_digest}.nc"))

    def learned_noise(self, layer: Hashable) -> Channel | None:
        """Return the noise that was learned for a layer, or None. The repr of `layer` names the file."""
        path = self._noise_file(layer)
        if not path.exists():
            return None
        return decode_noise([_read_json(path, "noise")])[0]

    def keep_noise(self, layer: Hashable, channel: Channel) -> None:
        """Save the noise that was learned for a layer, unless the folder has some for it already."""
        path = self._noise_file(layer)
        if not path.exists():
            _write_json(path, device=self._device, layer=layer, noise=encode_noise([channel])[0])

    def check_adopted(self) -> None:
        """Refuse a folder with batches that name no device, since they may be a rehearsal's."""
        unknown = self._files_without_device()
        if unknown:
            raise ValueError(
                f"The folder {self.path} has batches that name no device, such as {unknown[0].name}, as "
                "those of release 1.2 do. Nothing was sent. If they all ran on this Estimator's device, call "
                "estimator.adopt_folder() once, and they are used. Otherwise give another folder."
            )

    def adopt(self) -> None:
        """Record that the batches which name no device ran on this one. Their files stay as they are."""
        for path in self._files_without_device():
            batch_data = read_batch(path)
            texts = observable_texts(batch_data.observables.values())
            distinct = sorted(set(texts))
            places = {text: place for place, text in enumerate(distinct)}
            self._adopted[path.name] = {
                "device": self._device,
                "has_checks": bool(batch_data.checks),
                "observables": short_digest(distinct),
                "order": [places[text] for text in texts],
            }
        if self._adopted:
            _write_json(self.path / _ADOPTED, batches=self._adopted)

    def _noise_file(self, layer: Hashable) -> Path:
        return self.path / f"noise-{short_digest(layer, 20)}-{self._device_digest}.json"

    def _files_without_device(self) -> list[Path]:
        files = (path for path in self.path.glob("*.nc") if _WITHOUT_DEVICE.fullmatch(path.name))
        return sorted(path for path in files if path.name not in self._adopted)

    @cached_property
    def _adopted(self) -> dict[str, dict[str, Any]]:
        """The entry that `adopt` made for each file, by the file's name."""
        path = self.path / _ADOPTED
        return _read_json(path, "batches") if path.exists() else {}

    @cached_property
    def _adopted_orders(self) -> dict[str, set[tuple[int, ...]]]:
        """The orders in which adopted batches have their observables, by the digest of the set."""
        orders = defaultdict(set)
        for entry in self._adopted.values():
            orders[entry["observables"]].add(tuple(entry["order"]))
        return orders

    def _adopted_files(self, point: PubPoint, *, with_checks: bool) -> list[Path]:
        """Return this device's adopted batches of the point, whatever the order of their observables."""
        if not self._adopted:
            return []
        distinct = point.distinct_observables
        files = []
        for order in sorted(self._adopted_orders.get(short_digest(distinct), ())):
            digest = point.digest_with([distinct[place] for place in order])
            candidates = self.path.glob(f"{digest}-*.nc")
            for path in sorted(candidates, key=lambda path: (len(path.name), path.name)):  # by their numbers
                entry = self._adopted.get(path.name)
                if entry and entry["device"] == self._device and (entry["has_checks"] or not with_checks):
                    files.append(path)
        return files


def _write_json(path: Path, **content: object) -> None:
    write_atomically(path, json.dumps({"cv4q_format": _JSON_FORMAT, **content}))


def _read_json(path: Path, key: str) -> Any:
    """Return one entry of a file that `_write_json` wrote."""
    try:
        content = json.loads(path.read_bytes())
        if content["cv4q_format"] == _JSON_FORMAT:
            return content[key]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged or was edited ({error!r}).") from None
    raise ValueError(f"{path} is in format {content['cv4q_format']}, from a newer cv4q. Upgrade this one.")
