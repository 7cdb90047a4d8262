"""Reads the samples of `cv4q estimate` from NumPy's archive of named arrays (.npz).

The arrays k[instance, site], q[site, term] and p[site, term] give the draws. The others become the columns of
a table, so that their names mean what they would in CSV; x[instance, observable] gives one per observable.
"""

import io

import numpy as np

from cv4q.files.samples.columns import Role, SortedColumns, is_name_of_results, role_of_name, sort_columns
from cv4q.files.samples.from_table import indexed_samples, required_columns, samples_from_table
from cv4q.files.samples.qpd import QPDTable
from cv4q.files.samples.recorded import Choices, Samples, precision_of_weights, zero_padding
from cv4q.files.tables.cells import cell_text, label_key, quote, quote_all
from cv4q.files.tables.table import RequiredColumns, Table, check_cell_count, table_of_columns
from cv4q.notices import notify
from cv4q.opening import MAX_BYTES, FilePath, check_unpacked_size, reporting_damage, zip_member_names
from cv4q.statistics.qpd import QPD

Arrays = dict[str, np.ndarray]

_ADVICE_ON_PICKLES = (
    "Save numbers and text as such, and pad short sites with zeros. Other arrays hold pickled Python "
    "objects, which could run code when loaded."
)


def is_npz(content: bytes, path: FilePath) -> bool:
    names = zip_member_names(content, path)
    return bool(names) and all(name.endswith(".npy") for name in names)


def parse_npz_samples(
    content: bytes, path: FilePath, qpd_table: QPDTable | None, choices: Choices
) -> Samples:
    check_unpacked_size(content, path, MAX_BYTES)
    with (
        reporting_damage(path, _ADVICE_ON_PICKLES),
        np.load(io.BytesIO(content), allow_pickle=False) as archive,
    ):
        arrays = {cell_text(name): archive[name] for name in archive}
        if not all(isinstance(array, np.ndarray) for array in arrays.values()):
            raise ValueError("it holds a file that is no array")

    k = _pop_array(arrays, path, "k", ndim=2)
    if k is not None:
        q, p = _pop_array(arrays, path, "q"), _pop_array(arrays, path, "p")
        for name in arrays:
            if p is None and name.lower().startswith("prob"):
                raise ValueError(
                    f"{path}: if {name} holds the probabilities with which terms were drawn, name it p."
                )
        if qpd_table is not None:
            if q is not None or p is not None:
                raise ValueError(f"{path} holds its own q or p. Leave out --qpd.")
            _check_term_numbers(qpd_table, path)
            columns = _columns_beside_k(arrays, path, qpd_table.qpd, k, choices)
            return indexed_samples(columns, qpd_table.qpd, k, qpd_table.weight_error, qpd_table.rescaling)
        if q is not None:
            qpd = _qpd(q, p, path)
            columns = _columns_beside_k(arrays, path, qpd, k, choices)
            return indexed_samples(columns, qpd, k, precision_of_weights(qpd, q.dtype))
        notify(f"{path}: ignoring k, for lack of the array q or --qpd.", "unused-input")

    required = required_columns(qpd_table)
    first_key = required.key(required.names[0])
    lengths = [len(array) for name, array in arrays.items() if array.ndim and required.key(name) == first_key]
    if not lengths:
        raise ValueError(
            f"{path} lacks the array {quote(required.names[0])}; it has {quote_all(list(arrays))}. "
            f"{required.advice}"
        )
    return samples_from_table(_as_table(arrays, path, lengths[0], required), qpd_table, choices)


def _pop_array(arrays: Arrays, path: FilePath, *names: str, ndim: int | None = None) -> np.ndarray | None:
    """Remove and return the array with one of these names, in any letter case."""
    matches = [name for name in arrays if name.lower() in names and ndim in (None, arrays[name].ndim)]
    if len(matches) > 1:
        raise ValueError(f"{path}: the arrays {quote_all(matches)} stand for the same thing. Keep one.")
    return arrays.pop(matches[0]) if matches else None


def _qpd(q: np.ndarray, p: np.ndarray | None, path: FilePath) -> QPD:
    def real_terms(values: np.ndarray) -> np.ndarray:
        if values.ndim != 2 or values.dtype.kind not in "iufc":
            raise ValueError("q and p must be numbers with the axes [site, term].")
        return np.real_if_close(zero_padding(values))

    try:
        return QPD(real_terms(q), None if p is None else real_terms(p))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _check_term_numbers(qpd_table: QPDTable, path: FilePath) -> None:
    """Refuse a QPD whose terms are labelled with other numbers than their indices in k."""
    for site, terms in qpd_table.terms.items():
        keys = map(label_key, terms)
        if any(key.isdecimal() and key != str(index) for index, key in enumerate(keys)):
            raise ValueError(
                f"{path}: k counts each site's terms from 0, but {qpd_table.path} numbers those of "
                f"{quote(site)} as {quote_all(terms)}. Number them from 0, in order."
            )


def _columns_beside_k(
    arrays: Arrays, path: FilePath, qpd: QPD, k: np.ndarray, choices: Choices
) -> SortedColumns:
    try:
        qpd.weights(k)  # checks k, while the message can still name the file
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    columns = sort_columns(_as_table(arrays, path, len(k), RequiredColumns([])), (), choices.observables)
    if len(columns.table) != len(k):
        raise ValueError(f"{path}: beside k, give the results as x[instance, observable].")
    return columns


def _as_table(arrays: Arrays, path: FilePath, rows: int, required: RequiredColumns) -> Table:
    """Make a column of each observable in x, of each array with a value per row, and of a single γ."""
    columns: list[tuple[str, np.ndarray]] = []
    names_of_results = [name.lower() for name in arrays if is_name_of_results(name)]
    x = _pop_array(arrays, path, *names_of_results, ndim=2)
    if x is not None:
        text_arrays = {name.lower() for name, array in arrays.items() if array.dtype.kind in "SU"}
        labels = _pop_array(arrays, path, *(text_arrays & {"observables", "observable"}))
        columns = _observable_columns(x, labels, path, rows)
    unused = []
    for name, array in arrays.items():
        role = role_of_name(name)
        if array.shape in ((rows,), (rows, 1)) or (array.size == 1 and role is Role.GAMMA):
            columns.append((name, np.broadcast_to(array.ravel(), rows)))
        elif x is None and role is None and array.ndim == 2 and rows in array.shape:
            raise ValueError(f"{path}: if {name} holds the results, name it x. If not, remove it.")
        elif role in (Role.WEIGHT, Role.SIGN) or is_name_of_results(name):
            raise ValueError(
                f"{path}: {name} has the shape {array.shape}, but needs a number for each of {rows} rows."
            )
        else:
            unused.append(name)
    if unused:
        notify(f"{path}: ignoring {quote_all(unused)} (not one value per instance).", "unused-input")
    check_cell_count(path, rows, len(columns))
    header = [name for name, _ in columns]
    return table_of_columns(path, header, [_cells(values, path) for _, values in columns], required)


def _observable_columns(
    x: np.ndarray, labels: np.ndarray | None, path: FilePath, rows: int
) -> list[tuple[str, np.ndarray]]:
    if rows not in x.shape:
        raise ValueError(
            f"{path}: x has the shape {x.shape}, but needs the axes [instance, observable], with {rows} "
            "instances and each one's mean over its shots."
        )
    if len(x) != rows:
        notify(f"{path}: x is read with the axes [observable, instance].", "guessed-format")
        x = x.T
    check_cell_count(path, max(rows, 1), x.shape[1])
    names = [f"x{number}" for number in range(x.shape[1])] if labels is None else _cells(labels, path)
    if len(names) != x.shape[1]:
        raise ValueError(f"{path}: x has {x.shape[1]} observables, but there are {len(names)} names.")
    return list(zip(names, x.T, strict=True))


def _cells(values: np.ndarray, path: FilePath) -> list[str]:
    with reporting_damage(path):  # a damaged array of text may hold numbers that are no characters
        return [cell_text(value) for value in values.ravel().tolist()]
