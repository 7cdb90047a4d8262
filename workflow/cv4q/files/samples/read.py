"""Reads the samples of `cv4q estimate` from a file in any of their formats."""

from dataclasses import replace
from pathlib import Path

from cv4q.files.samples.from_npz import parse_npz_samples
from cv4q.files.samples.from_table import needed_columns, table_samples
from cv4q.files.samples.qpd import read_qpd
from cv4q.files.samples.recorded import Choices, IndexedSamples, WeightedSamples, chosen
from cv4q.files.tables.read import load_table
from cv4q.opening import NPZ, XLSX, FilePath, binary_format, read_bytes

_NETCDF_SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def read_samples(
    path: FilePath, qpd_path: FilePath | None, choices: Choices
) -> IndexedSamples | WeightedSamples:
    if _is_netcdf(Path(path)):
        return _from_netcdf(path, qpd_path, choices)
    source = None if qpd_path is None else read_qpd(qpd_path)
    content = read_bytes(path)
    kind = binary_format(content)
    if choices.sheet is not None and kind != XLSX:
        raise ValueError(f"{path} is no .xlsx workbook. Leave out --sheet.")
    if kind == NPZ:
        samples = parse_npz_samples(content, path, source, choices)
    else:
        table = load_table(content, path, *needed_columns(source), choices.sheet)
        del content
        samples = table_samples(table, source, choices)
    if choices.gamma is not None and isinstance(samples, IndexedSamples):
        raise ValueError("--gamma is for signs alone. A QPD fixes its own γ.")
    return samples


def _is_netcdf(path: Path) -> bool:
    try:
        if not path.is_file():  # looking into a pipe would use up its start
            return False
        with path.open("rb") as file:
            return file.read(4) in _NETCDF_SIGNATURES
    except OSError:
        return False  # the table reader says what is wrong


def _from_netcdf(
    path: FilePath, qpd_path: FilePath | None, choices: Choices
) -> IndexedSamples | WeightedSamples:
    from cv4q.files.samples.from_netcdf import read_netcdf_samples

    if qpd_path is not None:
        raise ValueError(f"{path} is a NetCDF file, which holds its own q and p. Leave out --qpd.")
    if choices.sheet is not None or choices.gamma is not None:
        raise ValueError(f"{path} is a NetCDF file. Leave out --sheet and --gamma.")
    samples = read_netcdf_samples(path)
    if choices.observables is None:
        return samples
    kept = chosen(samples.observables, choices.observables, path)
    return replace(samples, observables=[samples.observables[n] for n in kept], x=samples.x[:, kept])
