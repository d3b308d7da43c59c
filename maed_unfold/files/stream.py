"""A multi-antenna stream of samples, of which nothing is read until a part is asked for."""

import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from maed_unfold.errors import InputError, check_count

Fetch = Callable[[int, int], np.ndarray]
"""Returns the samples from a start up to a later stop, as (antennas, stop − start)."""


class Gap(NamedTuple):
    """`missing` samples, or an unknown number, were lost just before the sample at `index`."""

    index: int  # type: ignore[assignment]  # hides tuple.index
    missing: int | None


@dataclass(eq=False)
class Capture:
    """Samples (antennas, length). Indices count the stored samples: no gap is filled.

    Attributes:
        name: What messages call it.
        antennas: The number of antennas.
        length: The number of samples of each antenna.
        sample_rate_hz: The sample rate, if the file gives it.
        carrier_hz: The carrier frequency, if the file gives it.
        full_scale: For stored integers, the largest value of I or Q in the units of `read`.
        gaps: Where the stream is not continuous, in rising order.
        notices: Sentences for the user on what was lost, left out or assumed.
        first_index: The radio's own count at the first sample, if the file gives it.
        start_ns: The time of the first sample, in nanoseconds since 1970, if the file gives it.
        guesses: A sentence for each of the two frequencies that comes from an ambiguous name.
    """

    name: str
    antennas: int
    length: int
    fetch: Fetch = field(repr=False)
    sample_rate_hz: float | None = None
    carrier_hz: float | None = None
    full_scale: float | None = None
    gaps: tuple[Gap, ...] = field(default=(), repr=False)
    notices: tuple[str, ...] = ()
    first_index: int | None = None
    start_ns: int | None = None
    guesses: tuple[str, ...] = ()
    resources: ExitStack = field(default_factory=ExitStack, init=False, repr=False)
    _depth: int = field(default=0, init=False, repr=False)

    def __enter__(self) -> Self:
        self._depth += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if not self._depth:
            self.resources.close()

    @property
    def shape(self) -> tuple[int, int]:
        return self.antennas, self.length

    @property
    def segments(self) -> tuple[tuple[int, int], ...]:
        """The start and stop of each stretch without a gap."""
        return tuple(itertools.pairwise([0, *(gap.index for gap in self.gaps), self.length]))

    def elapsed(self, indices: np.ndarray) -> np.ndarray:
        """Return the time of samples, counted in samples, with the gaps whose length is known."""
        missing = np.cumsum([0, *(gap.missing or 0 for gap in self.gaps)])
        return (
            indices + missing[np.searchsorted([gap.index for gap in self.gaps], indices, "right")]
        )

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return a copy (antennas, stop − start) in single precision, cut off at the end."""
        start = check_count("start", start, 0)
        stop = min(check_count("stop", stop, 0), self.length)
        if stop <= start:
            return np.empty((self.antennas, 0), np.complex64)
        with np.errstate(over="ignore"):  # what overflows is marked like any other Inf
            return np.array(self.fetch(start, stop), np.complex64, order="C")

    def pieces(self, size: int, overlap: int = 0) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the start and samples of each piece. None crosses a gap.

        Args:
            size: The most samples in a piece.
            overlap: How many samples of the piece before it each one repeats.
        """
        check_count("size", size, check_count("overlap", overlap, 0) + 1)
        for first, end in self.segments:
            for start in range(first, max(end - overlap, first + 1), size - overlap):
                yield start, self.read(start, min(start + size, end))


def end_to_end(starts: Sequence[int], fetch_run: Callable[[int, int, int], np.ndarray]) -> Fetch:
    """Chain runs that begin at `starts`. `fetch_run` takes a run's number and a range within it."""

    def fetch(start: int, stop: int) -> np.ndarray:
        runs = range(bisect.bisect_right(starts, start) - 1, bisect.bisect_left(starts, stop))
        edges = itertools.pairwise([start, *(starts[run] for run in runs[1:]), stop])
        parts = [
            fetch_run(run, low - starts[run], high - starts[run])
            for run, (low, high) in zip(runs, edges, strict=True)
            if high > low
        ]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    return fetch


class _Run(NamedTuple):
    """Samples taken from time `start` up to `stop`, and where each file stores the first."""

    start: int
    stop: int
    stored: tuple[int, ...]


def side_by_side(name: str, parts: Sequence[Capture]) -> Capture:
    """Join the antennas of several files. Only the instants that all of them hold are kept."""
    rates = {part.sample_rate_hz: part.name for part in parts if part.sample_rate_hz}
    if rates and max(rates) > (1 + 1e-6) * min(rates):
        raise InputError(
            f"{rates[min(rates)]} has {min(rates):g} samples a second and {rates[max(rates)]} "
            f"has {max(rates):g}, so they are not antennas of one capture."
        )
    notices = [notice for part in parts for notice in part.notices]
    carriers = {part.carrier_hz: part.name for part in parts if part.carrier_hz}
    if carriers and max(carriers) > (1 + 1e-6) * min(carriers):
        notices.append(
            f"{carriers[min(carriers)]} was tuned to {min(carriers):g} Hz and "
            f"{carriers[max(carriers)]} to {max(carriers):g} Hz. Are they of one capture?"
        )
    origins = [part.first_index or 0 for part in parts]
    if any(part.first_index is None for part in parts):
        origins = [0] * len(parts)
    elif not share_a_clock(parts):
        origins = [0] * len(parts)
        notices.append(
            f"The sample counters in {name} do not overlap, so its files are taken to start "
            "at the same instant."
        )

    staggered = len({(origin, part.gaps) for origin, part in zip(origins, parts, strict=True)}) > 1
    if not staggered:
        shortest = min(parts, key=lambda part: part.length)
        runs = [_Run(0, shortest.length, (0,) * len(parts))]
        gaps = [gap for gap in shortest.gaps if gap.index < shortest.length]
        causes = [f"{shortest.name} ends after {shortest.length} samples"]
    else:
        runs, causes = _common_runs(parts, origins)
        ends = itertools.accumulate(run.stop - run.start for run in runs)
        pairs = zip(ends, itertools.pairwise(runs), strict=False)
        gaps = [Gap(end, after.start - before.stop) for end, (before, after) in pairs]
    *starts, length = itertools.accumulate((run.stop - run.start for run in runs), initial=0)
    if not length:
        raise InputError(f"The files of {name} have no instant in common: {'; '.join(causes)}.")
    if (longest := max(part.length for part in parts)) > length:
        notices.append(
            f"Left out up to {longest - length} samples of each antenna, which not all of them "
            f"have: {'; '.join(causes)}."
        )

    def fetch_run(run: int, start: int, stop: int) -> np.ndarray:
        places = zip(parts, runs[run].stored, strict=True)
        return np.vstack([part.fetch(at + start, at + stop) for part, at in places])

    scales, rate_hz = {part.full_scale for part in parts}, next(iter(rates), None)
    start_ns, skipped = parts[0].start_ns, runs[0].start - origins[0] if staggered else 0
    if start_ns is not None and skipped:
        start_ns = start_ns + round(1e9 * skipped / rate_hz) if rate_hz else None
    return Capture(
        name,
        sum(part.antennas for part in parts),
        length,
        end_to_end(starts, fetch_run),
        sample_rate_hz=rate_hz,
        carrier_hz=next(iter(carriers), None),
        full_scale=scales.pop() if len(scales) == 1 else None,
        gaps=tuple(gaps),
        notices=tuple(notices),
        start_ns=start_ns,
        guesses=next((part.guesses for part in parts if part.guesses), ()),
    )


def share_a_clock(parts: Sequence[Capture]) -> bool:
    """Counters whose ranges do not overlap cannot be those of simultaneous samples."""
    firsts = [part.first_index or 0 for part in parts]
    spans = [part.length + sum(gap.missing or 0 for gap in part.gaps) for part in parts]
    return max(firsts) < min(first + span for first, span in zip(firsts, spans, strict=True))


def _common_runs(parts: Sequence[Capture], origins: list[int]) -> tuple[list[_Run], list[str]]:
    """Intersect the files' stretches of time, and say which files lack what others have."""
    timelines = [_timeline(part, origin) for part, origin in zip(parts, origins, strict=True)]
    common = timelines[0]
    for timeline in timelines[1:]:
        common = list(_intersect(common, timeline))
    causes = []
    if late := max(origins) - min(origins):
        causes.append(f"{parts[origins.index(max(origins))].name} starts {late} samples late")
    if lossy := [part.name for part in parts if part.gaps]:
        causes.append(f"there are gaps in {', '.join(lossy)}")
    ends = [timeline[-1].stop for timeline in timelines]
    if early := max(ends) - min(ends):
        first = ends.index(min(ends))
        unknown = any(gap.missing is None for gap in parts[first].gaps)
        how = "cannot be aligned after a gap" if unknown else f"ends {early} samples early"
        causes.append(f"{parts[first].name} {how}")
    return common, causes


def _timeline(part: Capture, time: int) -> list[_Run]:
    """Place a file's segments in time, up to the first gap of unknown length."""
    runs = []
    for (start, stop), gap in zip(part.segments, (Gap(0, 0), *part.gaps), strict=True):
        if gap.missing is None:
            break
        time += gap.missing
        runs.append(_Run(time, time + stop - start, (start,)))
        time += stop - start
    return runs


def _intersect(first: list[_Run], second: list[_Run]) -> Iterator[_Run]:
    i = j = 0
    while i < len(first) and j < len(second):
        pair = first[i], second[j]
        start, stop = max(run.start for run in pair), min(run.stop for run in pair)
        if start < stop:
            stored = tuple(at + start - run.start for run in pair for at in run.stored)
            yield _Run(start, stop, stored)
        i, j = i + (pair[0].stop == stop), j + (pair[1].stop == stop)
