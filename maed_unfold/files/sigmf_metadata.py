"""Interprets SigMF metadata: the type of the samples, where they lie, and where some were lost.

The `sigmf` package reads headers as samples, ignores gaps and refuses files that the specification
allows, so it serves only for writing.
"""

import json
import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from maed_unfold.errors import InputError
from maed_unfold.files.raw import SampleType
from maed_unfold.files.stream import Gap
from maed_unfold.files.times import nanoseconds


def parse_json(name: object, content: bytes, key: str) -> dict[str, Any]:
    """Return a document that has the object `key`, in whichever encoding it was saved."""
    try:
        # Only descriptions leave ASCII, so another code page changes nothing that is used.
        document = json.loads(content.decode(json.detect_encoding(content), "replace"))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name} is not valid JSON: {error.msg.removesuffix(' at')} at line {error.lineno}, "
            f"column {error.colno}."
        ) from error
    if not isinstance(document, dict) or not isinstance(document.get(key), dict):
        raise InputError(f"{name} is not SigMF: it has no '{key}' object.")
    return document


@dataclass(frozen=True)
class Segment:
    """One of SigMF's captures. `start` counts from the first sample in the data file."""

    start: int
    header_bytes: int
    global_index: int | None
    frequency_hz: float | None
    time: str | None


class Metadata:
    """The content of one .sigmf-meta file."""

    def __init__(self, name: str, content: bytes) -> None:
        self.name = name
        document = parse_json(name, content, "global")
        facts = document["global"]
        datatype = facts.get("core:datatype")
        stored = SampleType.named(datatype)
        if stored is None:
            real = str(datatype).startswith("r")
            problem = "real-valued samples" if real else "no known type of samples"
            raise InputError(
                f"{name} declares {problem} (core:datatype is {json.dumps(datatype)}). "
                "Complex ones are needed, such as cf32_le or ci16_le."
            )
        self.sample_type = stored
        self.channels = self._count(facts, "core:num_channels", 1) or 1
        self.trailing_bytes = self._count(facts, "core:trailing_bytes") or 0
        self.sample_rate_hz = self._number(facts, "core:sample_rate") or None
        self.sha512 = str(facts.get("core:sha512") or "").strip().lower()
        self.dataset = facts.get("core:dataset")
        self.metadata_only = facts.get("core:metadata_only") is True

        captures, annotations = (self._objects(document, k) for k in ("captures", "annotations"))
        offset = self._count(facts, "core:offset")
        starts = [self._count(capture, "core:sample_start") or 0 for capture in captures]
        # The specification calls indices absolute in one place, and relative in another.
        base = offset if offset and min(starts, default=offset) >= offset else 0
        segments = [
            Segment(
                start - base,
                self._count(capture, "core:header_bytes") or 0,
                self._count(capture, "core:global_index"),
                self._number(capture, "core:frequency"),
                capture.get("core:datetime"),
            )
            for start, capture in zip(starts, captures, strict=True)
        ]
        self.segments = sorted(segments, key=lambda segment: segment.start)
        if not self.segments or self.segments[0].start:
            self.segments.insert(0, Segment(0, 0, None, None, None))
        self.carrier_hz = next((s.frequency_hz for s in self.segments if s.frequency_hz), None)

        self.first_index = offset
        first = min(segments, key=lambda segment: segment.start, default=self.segments[0])
        if first.global_index is not None:
            self.first_index = first.global_index - first.start
        ends = [
            sum(self._count(note, f"core:sample_{key}") or 0 for key in ("start", "count"))
            for note in annotations
        ]
        self.described_samples = max(self.segments[-1].start, max(ends, default=0) - (offset or 0))

    @property
    def start_ns(self) -> int | None:
        """The time of the first sample, from the first segment that has one."""
        segment = next((s for s in self.segments if s.time), self.segments[0])
        time = nanoseconds(str(segment.time))
        if time is None or not segment.start:
            return time
        rate = self.sample_rate_hz or 0
        return time - round(1e9 * segment.start / rate) if rate >= 1 else None

    def gaps(self, length: int) -> tuple[Gap, ...]:
        """Find the segments that do not continue the one before: by count, time or frequency."""
        found: dict[int, int | None] = {}
        ahead = self.first_index or 0  # of the radio's count over the file's
        for before, segment in zip(self.segments, self.segments[1:], strict=False):
            missing: int | None = 0
            if segment.global_index is not None:
                jump = segment.global_index - segment.start - ahead
                ahead += jump
                missing = jump if jump >= 0 else None
            elif self._time_jumps(before, segment):
                missing = None
            if len({before.frequency_hz, segment.frequency_hz} - {None}) > 1:
                missing = None
            if missing != 0 and 0 < segment.start < length:
                earlier = found.get(segment.start, 0)
                unknown = missing is None or earlier is None
                found[segment.start] = None if unknown else (earlier or 0) + (missing or 0)
        return tuple(Gap(*gap) for gap in found.items())

    def _time_jumps(self, before: Segment, after: Segment) -> bool:
        """Time stamps are too coarse to count lost samples, but can show that there are some."""
        stamps = [str(segment.time) for segment in (before, after)]
        try:
            first, second = (datetime.fromisoformat(stamp) for stamp in stamps)
        except ValueError:
            return False
        if not self.sample_rate_hz or first == second:  # some writers repeat the first stamp
            return False
        first, second = (time.replace(tzinfo=time.tzinfo or UTC) for time in (first, second))
        decimals = max(len("".join(re.findall(r"\.(\d*?)0*(?!\d)", stamp))) for stamp in stamps)
        tolerance = 10.0 ** -min(decimals, 6) + 1 / self.sample_rate_hz
        expected = (after.start - before.start) / self.sample_rate_hz
        return abs((second - first).total_seconds() - expected) > tolerance

    def _objects(self, document: dict[str, Any], key: str) -> list[dict[str, Any]]:
        found = document.get(key) or []
        found = [found] if isinstance(found, dict) else found  # MATLAB's jsonencode unwraps one
        if not isinstance(found, list) or not all(isinstance(item, dict) for item in found):
            raise InputError(f"In {self.name}, '{key}' must be a list of objects.")
        return found

    def _number(self, fields: dict[str, Any], key: str) -> float | None:
        value = fields.get(key)
        if value is None:
            return None
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number) or (number < 0 and key != "core:frequency"):
            raise InputError(f"In {self.name}, {key} cannot be {json.dumps(value)}.")
        return number

    def _count(self, fields: dict[str, Any], key: str, low: int = 0) -> int | None:
        number = self._number(fields, key)
        if number is None:
            return None
        if not number.is_integer() or number < low:
            raise InputError(
                f"In {self.name}, {key} must be a whole number of at least {low}, "
                f"not {json.dumps(fields[key])}."
            )
        # A count since 1970 has more digits than a float.
        return fields[key] if isinstance(fields[key], int) else int(number)
