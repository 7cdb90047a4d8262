"""Reads the samples of `cv4q estimate` from a file. The content decides the format, not the file's name."""

from dataclasses import replace

from cv4q.files.samples.from_npz import is_npz, parse_npz_samples
from cv4q.files.samples.from_table import required_columns, samples_from_table
from cv4q.files.samples.qpd import read_qpd
from cv4q.files.samples.recorded import Choices, IndexedSamples, Samples, find_observables
from cv4q.files.tables.read import is_workbook, parse_table
from cv4q.opening import FilePath, is_netcdf, read_bytes


def read_samples(path: FilePath, qpd_path: FilePath | None, choices: Choices) -> Samples:
    if is_netcdf(path):
        return _read_netcdf(path, qpd_path, choices)
    qpd_table = None if qpd_path is None else read_qpd(qpd_path)
    content = read_bytes(path)
    if choices.sheet is not None and not is_workbook(content, path):
        raise ValueError(f"{path} is no .xlsx workbook. Leave out --sheet.")
    if is_npz(content, path):
        samples = parse_npz_samples(content, path, qpd_table, choices)
    else:
        table = parse_table(content, path, required_columns(qpd_table), choices.sheet)
        del content  # it may be hundreds of megabytes
        samples = samples_from_table(table, qpd_table, choices)
    if choices.gamma is not None and isinstance(samples, IndexedSamples):
        raise ValueError("--gamma is for signs alone. A QPD fixes its own γ.")
    return samples


def _read_netcdf(path: FilePath, qpd_path: FilePath | None, choices: Choices) -> Samples:
    from cv4q.files.samples.from_netcdf import read_netcdf_samples

    if qpd_path is not None:
        raise ValueError(f"{path} is a NetCDF file, which holds its own q and p. Leave out --qpd.")
    if choices.sheet is not None or choices.gamma is not None:
        raise ValueError(f"{path} is a NetCDF file. Leave out --sheet and --gamma.")
    samples = read_netcdf_samples(path)
    if choices.observables is None:
        return samples
    positions = find_observables(samples.observables, choices.observables, path)
    names = [samples.observables[position] for position in positions]
    return replace(samples, observables=names, x=samples.x[:, positions])
