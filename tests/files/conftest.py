import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io


def _save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


_WRITERS = {
    "npy": (".npy", lambda path, arrays: np.save(path, *arrays.values())),
    "npy-fortran": (
        ".npy",
        lambda path, arrays: np.save(path, np.asfortranarray(*arrays.values())),
    ),
    "npz": (".npz", lambda path, arrays: np.savez_compressed(path, **arrays)),
    "mat5": (".mat", lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True)),
    "mat73": (
        ".mat",
        lambda path, arrays: hdf5storage.savemat(str(path), arrays, store_python_metadata=False),
    ),
    "h5": (".h5", _save_hdf5),
}


@pytest.fixture
def save(tmp_path):
    """Write arrays with the library that users of that format have, and return the path."""

    def save(kind="npz", /, **arrays):
        suffix, write = _WRITERS[kind]
        path = tmp_path / f"{kind}{suffix}"
        path.unlink(missing_ok=True)
        write(path, arrays)
        return path

    return save


@pytest.fixture(params=_WRITERS)
def any_format(request):
    return request.param


@pytest.fixture(params=["npz", "mat5", "mat73", "h5"])
def container(request):
    """A format that holds several named variables."""
    return request.param


@pytest.fixture
def noise():
    rng = np.random.default_rng(0)
    return lambda *shape: (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype("c8")
