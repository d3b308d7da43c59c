"""Writes arrays that arrive a few blocks at a time, in bounded memory and atomically."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
from numpy.lib import format as npy

from maed_unfold.errors import InputError, import_extra
from maed_unfold.files.atomic import atomic_path, write_text

VERSION = 1
SUFFIXES = {
    "npz": ".npz",
    "mat": ".mat",
    "mat73": ".mat",
    "h5": ".h5",
    "npy": ".npy",
    "sigmf": ".sigmf-meta",
}
ONE_ARRAY_FORMATS = ("npy", "sigmf")

# SciPy writes MATLAB's version 5 from memory, so a larger file becomes version 7.3.
_MAX_MAT5_BYTES = 2**27
_PIECE_BYTES = 2**22
_MATLAB_CLASSES = {"float32": "single", "float64": "double", "bool": "logical"}
# 116 bytes of text, 8 unused ones, the version and the byte order.
_MAT73_HEADER = b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"


class ArrayWriter:
    """Collects `blocks` blocks in temporary files. Leaving the `with` block writes `path`."""

    def __init__(self, path: Path, file_format: str, blocks: int) -> None:
        self.path, self.format, self.blocks = path, file_format, blocks
        self._spools: dict[str, _Spool] = {}
        self._constants: dict[str, np.ndarray] = {"format_version": np.array(VERSION)}
        self._resources = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        with self._resources:
            if error_type is None:
                self._write()

    def set(self, name: str, value: np.ndarray) -> None:
        """Store a small array that all blocks share."""
        self._constants[name] = value

    def append(self, fields: dict[str, np.ndarray]) -> None:
        """Add the next blocks of each field. A field without values is left out."""
        try:
            if not self._spools:
                self._start({name: values for name, values in fields.items() if values.size})
            for name, spool in self._spools.items():
                spool.file.write(fields[name].tobytes())
                spool.file.flush()
        except OSError as error:
            raise InputError(f"Cannot write {self.path}: {error.strerror or error}.") from error

    def _start(self, fields: dict[str, np.ndarray]) -> None:
        """The first blocks give the sizes, so what would fail at the end can fail now."""
        size = self.blocks * sum(values[0].nbytes for values in fields.values())
        if self.format == "mat" and size > _MAX_MAT5_BYTES:
            self.format = "mat73"
        if self.format in ("mat73", "h5", "sigmf"):
            import_extra("sigmf" if self.format == "sigmf" else "h5py", "files")
        free = shutil.disk_usage(self.path.parent).free
        if 2 * size > free:
            raise InputError(
                f"Writing {self.path} takes {2 * size / 1e9:.3g} GB, and {free / 1e9:.3g} GB are "
                "free. Choose another out=DIR."
            )
        for name, values in fields.items():
            file = self._resources.enter_context(tempfile.TemporaryFile(dir=self.path.parent))  # noqa: SIM115
            self._spools[name] = _Spool(file, (self.blocks, *values.shape[1:]), values.dtype)

    def _write(self) -> None:
        if self.format == "sigmf":
            _write_sigmf(self.path, *self._spools.values())
            return
        with atomic_path(self.path) as partial:
            if self.format == "npy":
                with partial.open("wb") as file:
                    _write_npy(file, *self._spools.values())
            else:
                write = {"npz": _write_npz, "mat": _write_mat5, "mat73": _write_mat73}
                write.get(self.format, _write_hdf5)(partial, self._spools, self._constants)


class _Spool:
    """An array, block first, in a temporary file."""

    def __init__(self, file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.file, self.shape, self.dtype = file, shape, dtype
        self._block_bytes = math.prod(shape[1:]) * dtype.itemsize
        self.piece_blocks = min(shape[0], max(1, _PIECE_BYTES // self._block_bytes))

    def pieces(self) -> Iterator[tuple[slice, np.ndarray]]:
        self.file.seek(0)
        for start in range(0, self.shape[0], self.piece_blocks):
            count = min(self.piece_blocks, self.shape[0] - start)
            values = np.frombuffer(self.file.read(count * self._block_bytes), self.dtype)
            yield slice(start, start + count), values.reshape(count, *self.shape[1:])


def _write_npy(file: IO[bytes], spool: _Spool) -> None:
    header = {"descr": spool.dtype.str, "fortran_order": False, "shape": spool.shape}
    npy.write_array_header_1_0(file, header)
    for _, values in spool.pieces():
        file.write(values.tobytes())


def _write_npz(path: Path, spools: dict[str, _Spool], constants: dict[str, np.ndarray]) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, spool in spools.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                _write_npy(file, spool)
        for name, value in constants.items():
            with archive.open(f"{name}.npy", "w") as file:
                npy.write_array(file, value, allow_pickle=False)


def _write_mat5(path: Path, spools: dict[str, _Spool], constants: dict[str, np.ndarray]) -> None:
    from scipy.io import savemat  # slow to import

    arrays = {name: np.concatenate([v for _, v in s.pieces()]) for name, s in spools.items()}
    savemat(path, arrays | constants, oned_as="column")


def _write_hdf5(path: Path, spools: dict[str, _Spool], constants: dict[str, np.ndarray]) -> None:
    with import_extra("h5py", "files").File(path, "w") as file:
        file.update(constants)
        for name, spool in spools.items():
            dataset = file.create_dataset(name, spool.shape, spool.dtype)
            for blocks, values in spool.pieces():
                dataset[blocks] = values


def _write_mat73(path: Path, spools: dict[str, _Spool], constants: dict[str, np.ndarray]) -> None:
    """hdf5storage writes this format only from memory. The tests read the result back with it."""
    with import_extra("h5py", "files").File(path, "w", userblock_size=512) as file:
        for name, value in constants.items():
            _label(file.create_dataset(name, data=_as_matlab(value)), value.dtype)
        for name, spool in spools.items():
            first = _as_matlab(next(spool.pieces())[1])
            shape = (*first.shape[:-1], spool.shape[0])
            dataset = file.create_dataset(name, shape, first.dtype, chunks=first.shape)
            _label(dataset, spool.dtype)
            for blocks, values in spool.pieces():
                dataset[..., blocks] = _as_matlab(values)
    with path.open("rb+") as raw:
        raw.write(_MAT73_HEADER)


def _as_matlab(values: np.ndarray) -> np.ndarray:
    """MATLAB stores at least two axes, in reverse, and complex numbers as records."""
    values = np.ascontiguousarray(np.atleast_2d(values.T))
    if values.dtype.kind == "c":
        return values.view([("real", values.real.dtype), ("imag", values.real.dtype)])
    return values.view(np.uint8) if values.dtype.kind == "b" else values


def _label(dataset: Any, dtype: np.dtype) -> None:
    name = np.empty(0, dtype).real.dtype.name
    dataset.attrs["MATLAB_class"] = np.bytes_(_MATLAB_CLASSES.get(name, name))
    if name == "bool":
        dataset.attrs["MATLAB_int_decode"] = np.int32(1)


def _write_sigmf(path: Path, spool: _Spool) -> None:
    """Write blocks (N, B, K) end to end, as B interleaved channels. The metadata comes last."""
    sigmf = import_extra("sigmf", "files")
    data_path = path.with_suffix(".sigmf-data")
    with atomic_path(data_path) as partial, partial.open("wb") as file:
        for _, values in spool.pieces():
            file.write(values.swapaxes(1, 2).astype("<c8").tobytes())
    facts = {
        sigmf.DATATYPE_KEY: "cf32_le",
        sigmf.NUM_CHANNELS_KEY: spool.shape[1],
        sigmf.DESCRIPTION_KEY: f"{spool.shape[0]} blocks of {spool.shape[2]} samples",
        sigmf.RECORDER_KEY: f"maed-unfold, format version {VERSION}",
    }
    recording = sigmf.SigMFFile(data_file=data_path, global_info=facts)
    recording.add_capture(0)
    recording.validate()
    write_text(path, recording.dumps() + "\n")
