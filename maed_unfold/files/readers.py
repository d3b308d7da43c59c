"""Lists the arrays of NumPy, MATLAB, HDF5 and SigMF files. No reader ever unpickles."""

import functools
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from maed_unfold.errors import InputError, import_extra
from maed_unfold.files.array import MAX_LOADED_VALUES, Array, Index, check_declared, stored_array

# A mapped page counts as memory in use until its mapping closes.
_MAPPED_BYTES = 2**25
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


def read_npy(path: Path, _: ExitStack) -> Iterator[Array]:
    with path.open("rb") as file:
        shape, fortran, dtype = _npy_header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which are never loaded. Save numbers.")
    declared, held = offset + math.prod(shape) * dtype.itemsize, path.stat().st_size
    if held < declared:
        raise InputError(f"{path} is truncated: it declares {declared} bytes and has {held}.")

    def read(index: Index) -> np.ndarray:
        if fortran:
            return _read_mapped(path, offset, dtype, shape[::-1], index[::-1]).T
        return _read_mapped(path, offset, dtype, shape, index)

    yield stored_array("array", shape, dtype, read)


def read_npz(path: Path, resources: ExitStack) -> Iterator[Array]:
    archive = resources.enter_context(zipfile.ZipFile(path))

    @functools.cache
    def load(member: str, shape: tuple[int, ...]) -> np.ndarray:
        check_declared(path, member, shape, MAX_LOADED_VALUES, "Use .npy or .h5, which stream.")
        with archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    def describe(member: str) -> Array:
        with archive.open(member) as file:
            shape, _, dtype = _npy_header(file)
        name = member.removesuffix(".npy")
        return stored_array(name, shape, dtype, lambda index: load(member, shape)[index])

    yield from (describe(member) for member in archive.namelist() if member.endswith(".npy"))


def read_mat5(path: Path, _: ExitStack) -> Iterator[Array]:
    from scipy.io import loadmat, whosmat  # slow to import

    wanted, total = [], 0
    for name, shape, kind in whosmat(path):
        if kind.startswith(_MATLAB_NUMBERS) or (kind == "struct" and math.prod(shape) == 1):
            wanted.append(name)
            total += math.prod(shape)
        else:
            yield Array(name, shape, kind, lambda _: np.empty(0))
    # The listing does not say which are complex, so all of them must be loaded.
    check_declared(path, "its variables", (total,), MAX_LOADED_VALUES, "Save it with -v7.3.")
    loaded = loadmat(path, variable_names=wanted)
    for name in wanted:
        if not name.startswith("__"):
            yield from _struct_fields(name, loaded[name])


def read_hdf5(path: Path, resources: ExitStack, matlab: bool = False) -> Iterator[Array]:
    h5py = import_extra("h5py", "files")
    file = resources.enter_context(h5py.File(path, "r"))
    names: list[str] = []
    file.visit(names.append)
    for name in names:
        dataset = file[name]
        # MATLAB keeps the contents of cells and objects in groups whose names start with #.
        if isinstance(dataset, h5py.Dataset) and not (matlab and name.startswith("#")):
            yield _hdf5_array(path, name, dataset, matlab)


def read_sigmf(path: Path, _: ExitStack) -> Iterator[Array]:
    """Yield one array of samples by channels. A collection's recordings lie side by side."""
    sigmf = import_extra("sigmf", "files")
    with warnings.catch_warnings():
        # The library only warns of a data file that ends early.
        warnings.filterwarnings("error", "Data source")
        opened = sigmf.fromfile(path)
        parts = [opened]
        if isinstance(opened, sigmf.SigMFCollection):
            parts = [opened.get_SigMFFile(name) for name in opened.get_stream_names()]
    for part in parts:
        if part.data_file is None:
            raise InputError(f"{path} lacks its .sigmf-data file. Put the two in one folder.")
        if any(capture.get(sigmf.HEADER_BYTES_KEY) for capture in part.get_captures()[1:]):
            raise InputError(f"{path} has headers between its captures. Save the samples alone.")

    def read(index: Index) -> np.ndarray:
        start, count = index[0].start, index[0].stop - index[0].start
        samples = [part.read_samples(start, count).reshape(count, -1) for part in parts]
        return np.hstack(samples)[:, index[1]]

    shape = (min(part.sample_count for part in parts), sum(part.num_channels for part in parts))
    is_complex = all(part.is_complex_data for part in parts)
    yield Array("samples", shape, "complex" if is_complex else "real-valued", read)


READERS: dict[str, Callable[[Path, ExitStack], Iterator[Array]]] = {
    "npy": read_npy,
    "npz": read_npz,
    "mat": read_mat5,
    "mat73": functools.partial(read_hdf5, matlab=True),
    "h5": read_hdf5,
    "sigmf": read_sigmf,
}


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if npy.read_magic(file) == (1, 0):
        return npy.read_array_header_1_0(file)
    return npy.read_array_header_2_0(file)


def _read_mapped(
    path: Path, offset: int, dtype: np.dtype, shape: tuple[int, ...], index: Index
) -> np.ndarray:
    """Copy part of a C-ordered array out of a file, mapping only a little of it at a time."""
    if not shape:
        return np.fromfile(path, dtype, 1, offset=offset).reshape(())
    row_bytes = math.prod(shape[1:]) * dtype.itemsize
    step = max(1, _MAPPED_BYTES // row_bytes)
    pieces = []
    for start in range(index[0].start, index[0].stop, step):
        position, rows = offset + start * row_bytes, min(step, index[0].stop - start)
        if row_bytes > _MAPPED_BYTES:
            pieces.append(_read_mapped(path, position, dtype, shape[1:], index[1:])[None])
        else:
            mapped = np.memmap(path, dtype, "r", position, (rows, *shape[1:]))
            pieces.append(np.array(mapped[:, *index[1:]]))
    return np.concatenate(pieces)


def _struct_fields(name: str, value: Any) -> Iterator[Array]:
    """Yield an array, or the arrays in a struct under the names that they have in v7.3."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _struct_fields(f"{name}/{field}", value[field].item())
    elif value.dtype.hasobject:
        yield Array(name, value.shape, "objects", value.__getitem__)
    else:
        yield stored_array(name, value.shape, value.dtype, value.__getitem__)


def _hdf5_array(path: Path, name: str, dataset: Any, matlab: bool) -> Array:
    def read(index: Index) -> np.ndarray:
        check_declared(path, f"a chunk of {name}", dataset.chunks or (), MAX_LOADED_VALUES, "")
        if not dataset.is_virtual and not dataset.id.get_storage_size():
            raise InputError(f"{path} declares {name}, but no data was ever written to it.")
        # MATLAB stores its axes in reverse.
        return np.asarray(dataset[index[::-1]]).T if matlab else np.asarray(dataset[index])

    shape = (0,) if dataset.shape is None or dataset.attrs.get("MATLAB_empty") else dataset.shape
    if dataset.attrs.get("MATLAB_class") == b"char":
        return Array(name, shape[::-1], "text", read)
    return stored_array(name, shape[::-1] if matlab else shape, dataset.dtype, read)
