"""Keeps the results of the pieces so far in a file, so that an interrupted `detect` goes on.

Each record bears a fingerprint of the examiner and of its piece, samples and description alike.
So a record is never taken for another recording's or receiver's: from the first that does not
match, or is cut off, the work is done again.
"""

import dataclasses
import hashlib
import io
import pickle
import struct
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from maed_unfold import __version__
from maed_unfold.errors import InputError
from maed_unfold.recordings.task import Examined, Piece, as_arrays

_SIGNATURE = b"maed-unfold detection journal "
_START = _SIGNATURE + b"1\n"  # the format's version
_HEAD = struct.Struct("<32s32sQ")  # the fingerprint, and the content's hash and length


class Journal:
    """`recall` pieces in order until one is unknown, and `note` all from that one on.

    Without a `path`, it knows and keeps nothing.
    """

    def __init__(self, path: Path | None, examiner: Any) -> None:
        self._path, self._examiner = path, b"" if path is None else _fingerprint(examiner)
        self._file: IO[bytes] | None = None
        self._end = 0  # of the records that hold
        if path is None or not path.exists():
            return
        try:
            self._file = path.open("rb+")
        except OSError as error:
            raise InputError(f"Cannot resume from {path}: {error.strerror}.") from error
        start = self._file.read(len(_START))
        if not _SIGNATURE.startswith(start[: len(_SIGNATURE)]):
            self.close()
            raise InputError(f"{path} is no journal of detect. Name another file to resume from.")
        self._end = len(_START) * (start == _START)

    def recall(self, piece: Piece) -> list[Examined] | None:
        if self._file is None or not self._end:
            return None
        head = self._file.read(_HEAD.size)
        if len(head) < _HEAD.size:
            return None
        fingerprint, digest, length = _HEAD.unpack(head)
        if fingerprint != _fingerprint((self._examiner, piece)):
            return None
        assert self._path is not None
        content = self._file.read(min(length, self._path.stat().st_size))
        if hashlib.sha256(content).digest() != digest:
            return None
        self._end = self._file.tell()
        parts = torch.load(io.BytesIO(content), "cpu", weights_only=True)
        return [
            Examined._make([rows, *map(as_arrays, named), last]) for rows, *named, last in parts
        ]

    def note(self, piece: Piece, parts: list[Examined]) -> None:
        if self._path is None:
            return
        stream = io.BytesIO()
        torch.save(
            [[rows, *map(_as_tensors, named), carried] for rows, *named, carried in parts], stream
        )
        content, fingerprint = stream.getbuffer(), _fingerprint((self._examiner, piece))
        try:
            self._file = file = self._file or self._path.open("wb")
            file.seek(self._end)
            file.write(b"" if self._end else _START)
            file.write(_HEAD.pack(fingerprint, hashlib.sha256(content).digest(), len(content)))
            file.write(content)
            self._end = file.truncate()
        except OSError as error:
            raise InputError(f"Cannot write to {self._path}: {error.strerror}.") from error

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):  # `note` has said that the disk is full
                self._file.close()


def _as_tensors(arrays: dict[str, np.ndarray]) -> dict[str, torch.Tensor]:
    return {name: torch.from_numpy(np.array(values)) for name, values in arrays.items()}


def _fingerprint(thing: Any) -> bytes:
    stream = io.BytesIO()
    pickler = _Describer(stream)
    pickler.fast = True  # or else the bytes would depend on which equal objects are identical
    try:
        pickler.dump((__version__, thing))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError) as error:
        raise InputError(f"resume needs a receiver that pickles: {error}.") from error
    return hashlib.sha256(stream.getbuffer()).digest()


class _Describer(pickle.Pickler):
    """Gives equal things equal bytes in any process. Nothing is ever loaded from them."""

    def persistent_id(self, thing: Any) -> Any:
        if isinstance(thing, torch.Tensor):
            values = np.ascontiguousarray(thing.numpy(force=True))
            return str(thing.dtype), values.shape, hashlib.sha256(values.data).digest()
        if isinstance(thing, set | frozenset):
            return sorted(map(repr, thing))
        if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
            kept = (each.name for each in dataclasses.fields(thing) if each.compare)
            return [type(thing).__name__, *(getattr(thing, name) for name in kept)]
        return None
