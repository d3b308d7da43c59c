"""Reads SigMF recordings, and the collections and archives that hold several."""

import functools
import hashlib
import itertools
import tarfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import numpy as np

from maed_unfold.errors import InputError
from maed_unfold.files.array import Array, from_capture
from maed_unfold.files.failures import damaged
from maed_unfold.files.paths import natural_order
from maed_unfold.files.raw import check_type, partial_sample, whole_samples
from maed_unfold.files.sigmf_metadata import Metadata, parse_json
from maed_unfold.files.stream import Capture, Gap, end_to_end, share_a_clock, side_by_side

META, DATA, COLLECTION, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf-collection", ".sigmf"
_PIECE_BYTES = 2**22


@dataclass(frozen=True)
class _Member:
    """A file, on its own or within an archive: `size` bytes of `path` from `position` on."""

    name: str
    path: Path
    position: int
    size: int

    def pieces(self) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            file.seek(self.position)
            for start in range(0, self.size, _PIECE_BYTES):
                yield file.read(min(_PIECE_BYTES, self.size - start))

    def content(self) -> bytes:
        return b"".join(self.pieces())

    def sha512(self) -> str:
        digest = hashlib.sha512()
        for piece in self.pieces():
            digest.update(piece)
        return digest.hexdigest()


_Find = Callable[[str], _Member | None]
"""Looks up a file by its path from one folder or archive."""


def read_sigmf(path: Path) -> Iterator[Array]:
    """Yield "samples", by channels. An archive's recordings also go by their own names."""

    def find(name: str) -> _Member | None:
        file = path.parent / name
        return _Member(str(file), file, 0, file.stat().st_size) if file.is_file() else None

    suffix = path.suffix.lower()
    if suffix == ARCHIVE:
        yield from _archive(path)
    elif suffix == COLLECTION:
        yield from_capture(_collection(find, path.name, functools.partial(_recording, find))[0])
    elif find(meta := path.name if suffix == META else path.stem + META):
        yield from_capture(_recording(find, meta))
    else:
        raise InputError(
            f"{path} lacks its {META} file. Put the two in one folder, or give sample_type "
            "to read the samples as a raw file."
        )


def _recording(find: _Find, name: str) -> Capture:
    source = find(name)
    assert source is not None
    meta = Metadata(source.name, source.content())
    data = _data_file(find, PurePosixPath(name), meta)
    if meta.sha512 and meta.sha512 != data.sha512():
        raise InputError(
            f"{meta.name} is truncated or changed: {data.name} does not have its core:sha512. "
            "Copy both again, or delete that field if the samples were changed on purpose."
        )
    stored, width = meta.sample_type, meta.channels * meta.sample_type.bytes
    starts, positions, size = [], [], 0
    headers = itertools.accumulate(segment.header_bytes for segment in meta.segments)
    for segment, skipped in zip(meta.segments, headers, strict=True):
        held = data.size - meta.trailing_bytes - skipped
        if held < segment.start * width:  # the file ends before this segment
            size = min(size, segment.start * width)
            break
        starts.append(segment.start)
        positions.append(data.position + skipped + segment.start * width)
        size = held
    length = whole_samples(data.name, size, width)

    def fetch_run(run: int, start: int, stop: int) -> np.ndarray:
        return stored.read(data.path, positions[run] + start * width, stop - start, meta.channels)

    gaps = meta.gaps(length)
    notices = partial_sample(data.name, size, width) + _describe(meta.name, gaps)
    first_bytes = ([*starts[1:], length][0] - starts[0]) * width
    if stored.part.kind == "f" and first_bytes:
        notices += check_type(
            data.name, stored, data.path, positions[0], first_bytes, "core:datatype"
        )
    if meta.described_samples > length:
        notices += (
            f"{meta.name} describes {meta.described_samples - length} samples more than the "
            f"{length} in {data.name}, which may be truncated.",
        )
    return Capture(
        meta.name,
        meta.channels,
        length,
        end_to_end(starts, fetch_run),
        sample_rate_hz=meta.sample_rate_hz,
        carrier_hz=meta.carrier_hz,
        full_scale=stored.full_scale,
        gaps=gaps,
        notices=notices,
        first_index=meta.first_index,
        start_ns=meta.start_ns,
    )


def _data_file(find: _Find, name: PurePosixPath, meta: Metadata) -> _Member:
    wanted = [name.stem + DATA]
    if meta.dataset:  # by the specification, a name without a folder
        wanted.insert(0, PurePosixPath(str(meta.dataset).replace("\\", "/")).name)
    for candidate in wanted:
        if data := find(str(name.parent / candidate)):
            return data
    if meta.metadata_only:
        raise InputError(f"{meta.name} comes without samples: it sets core:metadata_only.")
    raise InputError(f"{meta.name} lacks its data file, {wanted[0]}. Put the two in one folder.")


def _describe(name: str, gaps: tuple[Gap, ...]) -> tuple[str, ...]:
    def where(some: list[Gap]) -> str:
        if len(some) == 1:
            return f"before sample {some[0].index}"
        return f"in {len(some)} places, the first before sample {some[0].index}"

    notices = []
    if known := [gap for gap in gaps if gap.missing]:
        lost = sum(gap.missing or 0 for gap in known)
        notices.append(f"{name} marks a gap: {lost} samples were lost {where(known)}.")
    if unknown := [gap for gap in gaps if gap.missing is None]:
        notices.append(
            f"{name} marks a gap of unknown length: its time, count or frequency jumps "
            f"{where(unknown)}."
        )
    return tuple(notices)


def _collection(
    find: _Find, name: str, recording: Callable[[str], Capture]
) -> tuple[Capture, list[str]]:
    """Return the streams side by side, and the names of their metadata files."""
    source = find(name)
    assert source is not None
    streams = parse_json(source.name, source.content(), "collection")["collection"]
    streams = streams.get("core:streams")
    if not streams or not isinstance(streams, list):
        raise InputError(f"{source.name} lists no recording in core:streams.")
    names, edited = [], []
    for stream in streams:
        if isinstance(stream, dict):
            stream = [stream.get("name"), stream.get("hash")]
        base, digest, *_ = [*stream, None, None] if isinstance(stream, list) else [stream, None]
        stem, folder = str(base).removesuffix(META), PurePosixPath(name).parent
        # An archive may keep each recording in a folder of its name.
        places = [str(place / (stem + META)) for place in (folder, folder / stem)]
        place, meta = next(((p, m) for p in places if (m := find(p))), ("", None))
        if meta is None:
            raise InputError(f"{source.name} lists {stem}{META}, which is not beside it.")
        if place in names:
            raise InputError(f"{source.name} lists {stem} twice.")
        names.append(place)
        if digest and str(digest).lower() != meta.sha512():
            edited.append(meta.name)
    capture = side_by_side(source.name, [recording(place) for place in names])
    if edited:
        capture.notices += (f"{', '.join(edited)} changed after {source.name} was written.",)
    return capture, names


def _archive(path: Path) -> Iterator[Array]:
    members = _list_archive(path)
    recording = functools.cache(functools.partial(_recording, members.get))
    names = sorted((name for name in members if name.endswith(META)), key=natural_order)
    if not names:
        raise InputError(f"{path} holds no {META} file.")
    parts = [recording(name) for name in names]
    stems = [PurePosixPath(name).stem for name in names]
    if len(set(stems)) < len(stems):
        stems = [name.removesuffix(META) for name in names]

    def array(label: str, capture: Capture, used: list[str], by_name: bool = False) -> Array:
        others = {s: p for n, s, p in zip(names, stems, parts, strict=True) if n not in used}
        notices = capture.notices
        if others:
            listed = ", ".join(f"{stem} ({part.length} samples)" for stem, part in others.items())
            notices += (f"Left out the other recordings of {path}: {listed}.",)
        return replace(from_capture(replace(capture, notices=notices)), name=label, by_name=by_name)

    joined = {
        PurePosixPath(name).stem: _collection(members.get, name, recording)
        for name in members
        if name.endswith(COLLECTION)
    }
    single = all(part.antennas == 1 for part in parts) and share_a_clock(parts)
    if not joined and (len(parts) == 1 or single):
        capture = side_by_side(str(path), parts)
        if len(parts) > 1:
            capture.notices += (f"The recordings of {path} are its antennas: {', '.join(stems)}.",)
        joined = {"samples": (capture, names)}
    for name, stem, part in zip(names, stems, parts, strict=True):
        yield array(stem, part, [name], by_name=bool(joined))
    for label, (capture, used) in joined.items():
        yield array(label if len(joined) > 1 else "samples", capture, used)


def _list_archive(path: Path) -> dict[str, _Member]:
    with path.open("rb") as file:
        if file.read(6).startswith((b"\x1f\x8b", b"\xfd7zXZ", b"PK\x03\x04", b"BZh9")):
            raise InputError(f"{path} is compressed. Unpack it first.")
        file.seek(0)
        with tarfile.open(fileobj=file, mode="r:") as archive:
            entries = [entry for entry in archive if entry.isfile()]
            file.seek(archive.offset)
        # tarfile takes a missing or broken header for the end, and the later recordings are lost.
        if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise damaged(path, "the archive lacks its end")
    members = {}
    for entry in entries:
        if entry.issparse():
            raise InputError(f"{path} stores {entry.name} as a sparse file. Unpack it first.")
        name = PurePosixPath(entry.name)
        if not name.name.startswith("._"):  # macOS adds one such file for each real one
            members[str(name)] = _Member(f"{name} in {path}", path, entry.offset_data, entry.size)
    return members
