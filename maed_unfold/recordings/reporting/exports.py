"""Writes results for other tools: MAC packets for Wireshark, and SigMF annotations."""

import json
import struct
from pathlib import Path
from typing import Any

import numpy as np

from maed_unfold.files.captures import Capture
from maed_unfold.files.writers import VERSION
from maed_unfold.recordings.reporting.interferer import KINDS
from maed_unfold.recordings.task import Evidence

PACKETS, ANNOTATIONS = "mac.pcap", "annotations.sigmf-meta"

# A pcap file with times in nanoseconds, whose link type 252 lets a packet name its dissector.
_PCAP = struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 2**18, 252)
_DISSECTOR = struct.pack(">HH12sI", 13, 12, b"mac_nr_udp", 0)
_TDD, _UPLINK, _C_RNTI = 2, 0, 3
_PAYLOAD, _RNTI, _USER, _PROCESS, _SLOT = 1, 2, 3, 6, 7  # Wireshark's tags


def write_packets(evidence: Evidence, path: Path) -> None:
    """Write each transport block that passed its CRC, in Wireshark's framing of MAC-NR."""
    names = ("rnti", "block_bytes", "harq_process", "slot_number", "frame_number", "time_ns")
    rntis, sizes, processes, numbers, frames, times = (evidence[name] for name in names)
    with path.open("wb") as file:
        file.write(_PCAP)
        for row, user in zip(*np.nonzero(evidence["crc"]), strict=True):
            block = evidence.spool.read("transport_blocks", row, row + 1)[0, user]
            head = struct.pack(
                ">6s3B BH BH BB BHH B",
                *(b"mac-nr", _TDD, _UPLINK, _C_RNTI, _RNTI, rntis[user], _USER, user),
                *(
                    _PROCESS,
                    processes[row, user],
                    _SLOT,
                    frames[row] % 1024,
                    numbers[row],
                    _PAYLOAD,
                ),
            )
            packet = _DISSECTOR + head + block[: sizes[row, user]].tobytes()
            seconds, rest = divmod(int(times[row]), 10**9)
            file.write(struct.pack("<4I", seconds % 2**32, rest, len(packet), len(packet)) + packet)


def write_annotations(
    capture: Capture,
    rate_hz: float,
    centre_hz: float,
    starts: np.ndarray,
    lengths: np.ndarray,
    evidence: Evidence,
    path: Path,
) -> None:
    """Mark each frame, and each frame's interferer, in the samples of the capture."""
    kinds, bands = evidence.get("interferer"), evidence.get("jammer_band_hz")
    passed, scheduled = evidence.get("crc"), evidence.get("scheduled")
    marks: list[dict[str, Any]] = []
    for row, (start, length) in enumerate(zip(starts.tolist(), lengths.tolist(), strict=True)):
        place = {"core:sample_start": start, "core:sample_count": length}
        marks.append(place | {"core:label": f"frame {row}"})
        if passed is not None and scheduled is not None:
            comment = f"{passed[row].sum()} of {scheduled[row].sum()} transport blocks passed"
            marks[-1]["core:comment"] = comment
        if kinds is not None and bands is not None and kinds[row]:
            low, high = (centre_hz + float(edge) for edge in bands[row])
            edges = {"core:freq_lower_edge": low, "core:freq_upper_edge": high}
            marks.append(place | edges | {"core:label": f"interferer: {KINDS[kinds[row]]}"})
    facts = {
        "core:version": "1.2.0",
        "core:datatype": "cf32_le",
        "core:sample_rate": rate_hz,
        "core:num_channels": capture.antennas,
        "core:metadata_only": True,
        "core:description": f"What was found in {Path(capture.name).name}",
        "core:recorder": f"maed-unfold, format version {VERSION}",
    }
    tuned = {"core:frequency": capture.carrier_hz} if capture.carrier_hz else {}
    content = {"global": facts, "captures": [{"core:sample_start": 0, **tuned}]}
    path.write_text(json.dumps(content | {"annotations": marks}, indent=1) + "\n")
