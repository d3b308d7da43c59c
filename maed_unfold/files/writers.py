"""Writes arrays that arrive a few blocks at a time, in bounded memory and atomically."""

import io
import math
import os
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
from numpy.lib import format as npy

from maed_unfold.errors import InputError, import_extra, unknown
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


class ArraySpool:
    """Collects arrays block by block, in memory while they are small and in temporary files after.

    Args:
        folder: Where the temporary files go. By default, the system's folder for them.
        expected: The number of blocks to come, so that too little space is noticed at the first.
        memory_bytes: How much of each array may stay in memory.
    """

    def __init__(
        self, folder: Path | None = None, expected: int | None = None, memory_bytes: int = 2**25
    ) -> None:
        self._folder = Path(tempfile.gettempdir()) if folder is None else folder
        self._expected, self._memory_bytes = expected, memory_bytes
        self._spools: dict[str, _Spool] = {}
        self._constants: dict[str, np.ndarray] = {"format_version": np.array(VERSION)}
        self._resources = ExitStack()
        self.close = weakref.finalize(self, self._resources.close)

    @property
    def names(self) -> list[str]:
        return [*self._spools, *self._constants]

    def set(self, name: str, value: np.ndarray | str) -> None:
        """Store a small array or a line of text that all blocks share."""
        self._constants[name] = np.asarray(value)

    def append(self, fields: Mapping[str, np.ndarray]) -> None:
        """Add the next blocks of each field. A field whose blocks hold no values is left out."""
        try:
            if not self._spools:
                self._start({k: v for k, v in fields.items() if math.prod(v.shape[1:])})
            for name, spool in self._spools.items():
                spool.append(name, fields[name])
        except OSError as error:
            raise InputError(
                f"Cannot write to {self._folder}: {error.strerror or error}."
            ) from error

    def overwrite(self, name: str, values: np.ndarray) -> None:
        """Replace all blocks of a field that was appended."""
        spool = self._spools[name]
        spool.file.truncate(0)
        spool.shape = (0, *spool.shape[1:])
        spool.append(name, values)

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Return a copy of a field's blocks from `start` up to `stop`, or of a shared array."""
        if name in self._spools:
            return self._spools[name].read(start, stop)
        return self._constants[name].copy()

    def write(self, path: Path, file_format: str) -> None:
        """Write all that was collected. A format for one array takes the only field."""
        if file_format not in SUFFIXES:
            raise unknown("format", file_format, SUFFIXES)
        if file_format in ONE_ARRAY_FORMATS and len(self._spools) != 1:
            raise InputError(
                f"{path} can hold one array, not {len(self._spools)}. Use .npz, .mat or .h5."
            )
        size = sum(spool.shape[0] * spool.block_bytes for spool in self._spools.values())
        if file_format == "mat" and size > _MAX_MAT5_BYTES:
            file_format = "mat73"
        if file_format == "sigmf":
            (spool,) = self._spools.values()
            _write_sigmf(path, spool, self._constants.get("sample_rate_hz"))
            return
        with atomic_path(path) as partial:
            if file_format == "npy":
                with partial.open("wb") as file:
                    _write_npy(file, *self._spools.values())
            else:
                write = {"npz": _write_npz, "mat": _write_mat5, "mat73": _write_mat73}
                write.get(file_format, _write_hdf5)(partial, self._spools, self._constants)

    def _start(self, fields: dict[str, np.ndarray]) -> None:
        for name, values in fields.items():
            file = tempfile.SpooledTemporaryFile(self._memory_bytes or 1, dir=str(self._folder))  # noqa: SIM115
            self._resources.callback(_discard, file)
            self._spools[name] = _Spool(file, values)
        self._check_ahead((self._expected or 0) * sum(s.block_bytes for s in self._spools.values()))

    def _check_ahead(self, size: int) -> None:
        """Refuse at once `size` bytes that will not fit twice: in the spool, and in the file."""
        free = shutil.disk_usage(self._folder).free
        if size > self._memory_bytes and 2 * size > free:
            raise InputError(
                f"Writing to {self._folder} takes {2 * size / 1e9:.3g} GB, and {free / 1e9:.3g} GB "
                "are free. Choose another folder."
            )


class ArrayWriter(ArraySpool):
    """Collects about `blocks` blocks beside `path`, and writes it on leaving the `with` block."""

    def __init__(self, path: Path, file_format: str, blocks: int | None = None) -> None:
        if file_format not in SUFFIXES:
            raise unknown("format", file_format, SUFFIXES)
        super().__init__(path.parent, blocks, memory_bytes=0)
        self.path, self.format = path, file_format

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        with self._resources:
            if error_type is None:
                self.write(self.path, self.format)

    def _check_ahead(self, size: int) -> None:
        if self.format in ("mat73", "h5") or (self.format == "mat" and size > _MAX_MAT5_BYTES):
            import_extra("h5py", "files")
        if self.format == "sigmf":
            import_extra("sigmf", "files")
        super()._check_ahead(size)


def write_arrays(
    path: Path, arrays: Mapping[str, np.ndarray | str], file_format: str | None = None
) -> None:
    """Write small arrays and lines of text, by default in the format that the name ends in."""
    with ArrayWriter(path, file_format or format_of(path)) as writer:
        for name, value in arrays.items():
            writer.set(name, value)


def format_of(path: Path) -> str:
    suffix = path.suffix.lower().replace(".hdf5", ".h5")
    for file_format, ending in SUFFIXES.items():
        if suffix == ending:
            return file_format
    endings = ", ".join(dict.fromkeys(SUFFIXES.values()))
    raise InputError(f"Cannot write {path}: it must end in {endings}.")


class _Spool:
    """An array, block first, in a temporary file."""

    def __init__(self, file: IO[bytes], like: np.ndarray) -> None:
        self.file, self.shape, self.dtype = file, (0, *like.shape[1:]), like.dtype
        self.block_bytes = math.prod(like.shape[1:]) * like.dtype.itemsize

    def append(self, name: str, values: np.ndarray) -> None:
        if values.shape[1:] != self.shape[1:]:
            raise InputError(
                f"Blocks of {name} change from {self.shape[1:]} to {values.shape[1:]}."
            )
        self.file.seek(0, os.SEEK_END)
        self.file.write(values.astype(self.dtype, casting="same_kind", copy=False).tobytes())
        self.file.flush()
        self.shape = (self.shape[0] + len(values), *self.shape[1:])

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        blocks = range(self.shape[0])[start:stop]
        values = np.empty((len(blocks), *self.shape[1:]), self.dtype)
        self.file.seek(blocks.start * self.block_bytes)
        self.file.readinto(values.reshape(-1).view(np.uint8).data)  # type: ignore[attr-defined]
        return values

    def pieces(self) -> Iterator[tuple[slice, np.ndarray]]:
        step = max(1, _PIECE_BYTES // self.block_bytes)
        for start in range(0, self.shape[0], step):
            values = self.read(start, start + step)
            yield slice(start, start + len(values)), values


def _discard(file: IO[bytes]) -> None:
    """Closing tries again to write what a full disk refused, which nobody needs any more."""
    with suppress(OSError):
        file.close()


class _ForgivingFile(io.FileIO):
    """Keeps a failure to write for `check`, since HDF5 crashes the process if it meets one."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = memoryview(content).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


@contextmanager
def _new_hdf5(path: Path, **options: Any) -> Iterator[tuple[Any, _ForgivingFile]]:
    """Yield the HDF5 file, and the plain one under it."""
    with _ForgivingFile(path, "w+") as disk:
        try:
            with import_extra("h5py", "files").File(disk, "w", **options) as file:
                yield file, disk
        finally:
            disk.check()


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

    arrays = {name: spool.read() for name, spool in spools.items()}
    savemat(path, arrays | constants, oned_as="column")


def _write_hdf5(path: Path, spools: dict[str, _Spool], constants: dict[str, np.ndarray]) -> None:
    with _new_hdf5(path) as (file, disk):
        file.update({k: str(v) if v.dtype.kind == "U" else v for k, v in constants.items()})
        for name, spool in spools.items():
            dataset = file.create_dataset(name, spool.shape, spool.dtype)
            for blocks, values in spool.pieces():
                dataset[blocks] = values
                disk.check()


def _write_mat73(path: Path, spools: dict[str, _Spool], constants: dict[str, np.ndarray]) -> None:
    """hdf5storage writes this format only from memory. The tests read the result back with it."""
    with _new_hdf5(path, userblock_size=512) as (file, disk):
        for name, value in constants.items():
            _add_matlab(file, name, value)
        for name, spool in spools.items():
            if not spool.shape[0]:
                _add_matlab(file, name, spool.read())
                continue
            first = _as_matlab(next(spool.pieces())[1])
            shape = (*first.shape[:-1], spool.shape[0])
            dataset = file.create_dataset(name, shape, first.dtype, chunks=first.shape)
            _label(dataset, spool.dtype)
            for blocks, values in spool.pieces():
                dataset[..., blocks] = _as_matlab(values)
                disk.check()
    with path.open("rb+") as raw:
        raw.write(_MAT73_HEADER)


def _add_matlab(file: Any, name: str, values: np.ndarray) -> None:
    if values.dtype.kind == "U":
        units = np.frombuffer(str(values).encode("utf-16-le"), "<u2")
        dataset = file.create_dataset(name, data=units[:, None])
        dataset.attrs.update(MATLAB_class=np.bytes_("char"), MATLAB_int_decode=np.int32(2))
    elif values.size:
        _label(file.create_dataset(name, data=_as_matlab(values)), values.dtype)
    else:  # MATLAB stores an empty array's shape in place of its values
        shape = values.shape if values.ndim > 1 else (0, 1)
        dataset = file.create_dataset(name, data=np.array(shape, np.uint64))
        dataset.attrs["MATLAB_empty"] = np.uint8(1)
        _label(dataset, values.dtype)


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


def _write_sigmf(path: Path, spool: _Spool, sample_rate_hz: np.ndarray | None) -> None:
    """Write samples (N, B), or blocks (N, B, K) end to end. The metadata comes last."""
    sigmf = import_extra("sigmf", "files")
    data_path = path.with_suffix(".sigmf-data")
    with atomic_path(data_path) as partial, partial.open("wb") as file:
        for _, values in spool.pieces():
            file.write(np.moveaxis(values, 1, -1).astype("<c8").tobytes())
    facts = {
        sigmf.DATATYPE_KEY: "cf32_le",
        sigmf.NUM_CHANNELS_KEY: spool.shape[1],
        sigmf.RECORDER_KEY: f"maed-unfold, format version {VERSION}",
    }
    if len(spool.shape) == 3:
        facts[sigmf.DESCRIPTION_KEY] = f"{spool.shape[0]} blocks of {spool.shape[2]} samples"
    if sample_rate_hz is not None:
        facts[sigmf.SAMPLE_RATE_KEY] = float(sample_rate_hz)
    recording = sigmf.SigMFFile(data_file=data_path, global_info=facts)
    recording.add_capture(0)
    recording.validate()
    write_text(path, recording.dumps() + "\n")
