"""Reads the samples of `cv4q estimate` from NumPy's archive of named arrays (.npz)."""

import math
from collections.abc import Callable, Iterable
from typing import IO

import numpy as np

from cv4q.files.samples.columns import sort_columns
from cv4q.files.samples.from_table import indexed_samples, needed_columns, table_samples
from cv4q.files.samples.qpd import LabelledQPD
from cv4q.files.samples.recorded import Choices, IndexedSamples, WeightedSamples
from cv4q.files.samples.roles import Role, names_results, role, words
from cv4q.files.tables.cells import label_key, listing, one_line, quoted
from cv4q.files.tables.header import HeaderKey
from cv4q.files.tables.table import Table, check_cell_count, table_of_columns
from cv4q.notices import notify
from cv4q.opening import MAX_BYTES, FilePath, open_zip, reporting_damage
from cv4q.statistics.qpd import QPD

Arrays = dict[str, np.ndarray]

_LABELS = ("observable", "observables", "observable names", "names", "labels")


def parse_npz_samples(
    content: bytes, path: FilePath, source: LabelledQPD | None, choices: Choices
) -> IndexedSamples | WeightedSamples:
    """The arrays k, q and p give the draws. The others are the columns of a table."""
    arrays = _arrays(content, path)
    if all(name.startswith("arr_") for name in arrays):
        raise ValueError(
            f"{path} has no names for its arrays. Save it like numpy.savez(file, weight=w, x=x)."
        )
    k = _take(arrays, path, lambda name: words(name) in ("k", "indices") and arrays[name].ndim == 2)
    q = _take(arrays, path, lambda name: name.lower() == "q" and k is not None)
    p = _take(arrays, path, lambda name: name.lower() == "p" and k is not None)
    if k is None or (q is None and source is None):
        if k is not None:
            notify(f"{path}: ignoring k, for lack of the array q or --qpd.", "unused-input")
        if "w" in arrays and not any(role(name) in (Role.WEIGHT, Role.SIGN) for name in arrays):
            arrays["weight"] = arrays.pop("w")
        return table_samples(_table(arrays, path, None, *needed_columns(source)), source, choices)

    if source and (q is not None or p is not None):
        raise ValueError(f"{path} holds its own q or p. Leave out --qpd.")
    for name in (name for name in arrays if p is None and words(name).startswith("prob")):
        raise ValueError(f"{path}: if {name} holds the probabilities with which terms were drawn, name it p.")
    if source:
        _check_numbering(source, path)
    try:
        qpd = source.qpd if source else QPD(_without_padding(q), None if p is None else _without_padding(p))
        qpd.weights(k)  # checks k, while the message can still name the file
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    columns = sort_columns(_table(arrays, path, len(k), [], "", label_key), (), choices.observables)
    if len(columns.table) != len(k):
        raise ValueError(f"{path}: beside k, give the results as x[instance, observable].")
    epsilon = np.finfo(q.dtype).eps if q is not None and q.dtype.kind == "f" else 0
    if source:
        return indexed_samples(columns, qpd, k, source.weight_error, source.rescaling)
    return indexed_samples(columns, qpd, k, 2 * qpd.num_sites * float(epsilon))


def _arrays(content: bytes, path: FilePath) -> Arrays:
    archive, arrays = open_zip(content, path, MAX_BYTES), {}
    for member in archive.infolist():
        name = one_line(member.filename.removesuffix(".npy"))
        with reporting_damage(path), archive.open(member) as file:
            array = _array(file, member.file_size)
        if array is None:
            raise ValueError(
                f"{path}: the array {quoted(name)} holds pickled Python objects, which could run code when "
                "loaded. Save numbers and text as such, and pad short sites with zeros."
            )
        fields = {field: array[field] for field in array.dtype.names or ()} or {name: array}
        for field_name, values in fields.items():
            if field_name in arrays:
                raise ValueError(f"{path} has two arrays named {quoted(field_name)}.")
            arrays[field_name] = values
    return arrays


def _array(file: IO[bytes], size: int) -> np.ndarray | None:
    """None for an array of objects. NumPy would set aside the memory that the header asks for, unchecked."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return None
    if math.prod(max(length, 1) for length in shape) * max(dtype.itemsize, 1) > size:
        raise ValueError("an array is empty, or shorter than its header says")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _take(arrays: Arrays, path: FilePath, fits: Callable[[str], bool]) -> np.ndarray | None:
    found = [name for name in arrays if fits(name)]
    if len(found) > 1:
        raise ValueError(f"{path}: the arrays {listing(found)} stand for the same thing. Keep one.")
    return arrays.pop(found[0]) if found else None


def _check_numbering(source: LabelledQPD, path: FilePath) -> None:
    for site, terms in source.terms.items():
        if any(label_key(term).isdecimal() and label_key(term) != str(n) for n, term in enumerate(terms)):
            raise ValueError(
                f"{path}: k counts each site's terms from 0, but {source.path} numbers those of "
                f"{quoted(site)} as {listing(terms)}. Number them from 0, in order."
            )


def _without_padding(values: np.ndarray | None) -> np.ndarray:
    """NaN after a site's last term is the same as terms with q = p = 0."""
    if values is None or values.ndim != 2 or values.dtype.kind not in "iufc":
        raise ValueError("q and p must be numbers with the axes [site, term].")
    is_padding = np.logical_and.accumulate(np.isnan(values)[:, ::-1], axis=1)[:, ::-1]
    return np.real_if_close(np.where(is_padding, 0, values))


def _table(
    arrays: Arrays, path: FilePath, rows: int | None, names: list[str], advice: str, key: HeaderKey
) -> Table:
    """A column for each list and for a single γ, and one for each observable of x[instance, observable]."""
    if rows is None:
        lengths = [
            len(array) for name, array in arrays.items() if array.ndim and key(name) in map(key, names[:1])
        ]
        if not lengths:
            raise ValueError(
                f"{path} lacks the array {listing(names[:1])}; it has {listing(list(arrays))}. {advice}"
            )
        rows = lengths[0]
    wide = [name for name, array in arrays.items() if array.ndim > 1 and array.size > rows and not role(name)]
    results = [name for name in wide if names_results(name)] or wide
    columns: list[tuple[str, np.ndarray]] = []
    if len(results) > 1:
        raise ValueError(f"{path}: any of {listing(results)} could hold the results. Name that array x.")
    if not results:
        results = [name for name, array in arrays.items() if names_results(name) and array.ndim == 2][:1]
    for name in results:
        labels = _take(
            arrays,
            path,
            lambda array_name: words(array_name) in _LABELS and arrays[array_name].dtype.kind in "SU",
        )
        columns += _observables(arrays.pop(name), labels, f"{path}: {name}", rows)
    unused = []
    for name, array in arrays.items():
        if array.shape in ((rows,), (rows, 1)) or (array.size == 1 and role(name) is Role.GAMMA):
            columns.append((name, np.broadcast_to(array.ravel(), rows)))
        elif role(name) in (Role.WEIGHT, Role.SIGN) or names_results(name):
            raise ValueError(
                f"{path}: {name} has the shape {array.shape}, but needs a number for each of {rows} rows."
            )
        else:
            unused.append(name)
    if unused:
        notify(f"{path}: ignoring {listing(unused)} (not one value per instance).", "unused-input")
    check_cell_count(path, rows, len(columns))
    return table_of_columns(path, [(name, _cells(values)) for name, values in columns], names, advice, key)


def _observables(
    x: np.ndarray, labels: np.ndarray | None, where: str, rows: int
) -> list[tuple[str, np.ndarray]]:
    if x.ndim != 2 or rows not in x.shape:
        raise ValueError(
            f"{where} has the shape {x.shape}, but needs the axes [instance, observable], with {rows} "
            "instances and each one's mean over its shots."
        )
    if len(x) != rows:
        notify(f"{where} is read with the axes [observable, instance].", "guessed-format")
        x = x.T
    check_cell_count(where, *x.shape)
    names = [f"x{n}" for n in range(x.shape[1])] if labels is None else list(_cells(labels.ravel()))
    if len(names) != x.shape[1]:
        raise ValueError(f"{where} has {x.shape[1]} observables, but there are {len(names)} names.")
    return list(zip(names, x.T, strict=True))


def _cells(values: np.ndarray) -> Iterable[str]:
    if values.dtype.kind in "iufc":
        return map(str, values.tolist())
    if (
        values.dtype.kind == "U"
        and (np.ascontiguousarray(values).view(values.dtype.byteorder + "u4") > 0x10FFFF).any()
    ):
        return ["?"] * len(values)
    texts = (
        value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        for value in values.tolist()
    )
    return map(one_line, texts)
