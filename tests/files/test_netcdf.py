import netCDF4
import numpy as np
import pytest
import xarray as xr

from cv4q.files import netcdf
from cv4q.files.netcdf import read_netcdf, write_netcdf
from cv4q.files.writing import write_atomically

K = np.random.default_rng(0).integers(-127, 128, (50, 400), dtype=np.int8)
VARIABLES = {"name": ("name", ["é"]), "k": ("instance site", K), "none": ("empty", np.zeros(0))}


@pytest.fixture
def path(tmp_path):
    write_netcdf(tmp_path / "a.nc", "shots", VARIABLES, {"seed": 2**70, "flag": None})
    return tmp_path / "a.nc"


def test_we_and_xarray_read_back_what_was_written(path):
    data, settings = read_netcdf(path, "shots")
    assert settings == {"seed": 2**70, "flag": None}
    for source in (data, xr.load_dataset(path)):
        for name, (_, values) in VARIABLES.items():
            np.testing.assert_array_equal(source[name], values)


@pytest.mark.parametrize("share", [0, 0.001, 0.3, 0.9, 0.9999])
def test_a_truncated_file_is_named(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"a\.nc is truncated"):
        read_netcdf(path, "shots")


def test_a_flipped_bit_in_the_data_is_noticed(path):
    content = bytearray(path.read_bytes())
    content[content.index(K[20, :16].tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        read_netcdf(path, "shots")


def test_foreign_files_are_named(path, tmp_path):
    with pytest.raises(ValueError, match=r"a\.nc is not a cv4q instances file; it holds shots"):
        read_netcdf(path, "instances")
    netCDF4.Dataset(tmp_path / "b.nc", "w").close()
    with pytest.raises(ValueError, match=r"b\.nc is not a cv4q shots file"):
        read_netcdf(tmp_path / "b.nc", "shots")


def test_a_newer_format_is_named(path, monkeypatch):
    written = netcdf.FORMAT_VERSION
    monkeypatch.setattr(netcdf, "FORMAT_VERSION", written - 1)
    with pytest.raises(ValueError, match=rf"a\.nc is in format {written}, from a newer cv4q"):
        read_netcdf(path, "shots")


def test_a_failed_write_keeps_the_old_file(path, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match=r"Cannot write .*a\.nc: No space left"):
        write_atomically(path, "new")
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
