"""The part of a report on 5G slots that is about their transport blocks."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maed_unfold.nr.grant import CONTROL
from maed_unfold.recordings.ofdm.schedule import Place, SlotSchedule, users_of
from maed_unfold.recordings.reporting import exports
from maed_unfold.recordings.reporting.report import Report, counted, figure
from maed_unfold.recordings.reporting.users import Users, user_columns
from maed_unfold.recordings.task import Evidence

_CHECKS = {1: "pass", 0: "fail", -1: ""}


def store_schedule(
    evidence: Evidence,
    schedule: SlotSchedule,
    indices: np.ndarray,
    repeats: dict[Place, Place],
    times_ns: np.ndarray | None,
) -> None:
    """Store what the grants say of each slot, and when it was."""
    users = schedule.first_grants()
    columns, kinds = {user: column for column, user in enumerate(users)}, schedule.most_control()
    names = ("block_bytes", "harq_process", "transmissions", *(f"{kind}_bits" for kind in kinds))
    stored = {name: np.zeros((len(indices), len(columns)), int) for name in names}
    stored["station_crc"] = np.full((len(indices), len(columns)), -1, np.int8)
    heard: dict[Place, int] = {}
    for row, index in enumerate(indices):
        grants = schedule[index][0]
        for position, (user, grant) in enumerate(zip(users_of(grants), grants, strict=True)):
            count = heard.pop((row, position), 0) + 1
            if (row, position) in repeats:
                heard[repeats[row, position]] = count
            sizes = dict(zip(CONTROL, grant.control.bits, strict=True)) if grant.control else {}
            station = -1 if grant.station_crc is None else grant.station_crc
            values = (
                grant.size // 8,
                grant.process,
                count,
                *(sizes.get(k, 0) for k in kinds),
                station,
            )
            for array, value in zip(stored.values(), values, strict=True):
                array[row, columns[user]] = value

    stamps, period = (
        [schedule.stamp(i) for i in indices],
        next(iter(users.values())).carrier.slots_per_frame,
    )
    stored["slot_number"] = np.array([schedule[index][1] for index in indices])
    stored["frame_number"] = np.array([stamp.frame_number for stamp in stamps])
    if times_ns is None:
        times_ns = np.array([stamp.time_ns for stamp in stamps])
    # Where the recording does not say, both count from its start.
    if (stored["frame_number"] < 0).any():
        stored["frame_number"] = (indices + schedule[0][1]) // period
    stored["time_ns"] = times_ns if (times_ns >= 0).all() else indices * 10**7 // period
    for name, array in (stored | {"scheduled": stored["block_bytes"] > 0}).items():
        evidence.spool.set(name, array)


def describe(report: Report, evidence: Evidence, users: Users) -> None:
    crc, scheduled, station = (evidence[name] for name in ("crc", "scheduled", "station_crc"))
    size = int((evidence["block_bytes"] * crc).sum())
    report.summary |= {"transport_blocks": int(scheduled.sum()), "passed": int(crc.sum())}
    report.summary["bytes_passed"] = size
    report.lines.append(
        f"Transport blocks: {crc.sum()} of {scheduled.sum()} passed their CRC ({size} bytes)"
    )
    if (again := evidence["transmissions"] > 1).any():
        report.summary["retransmissions"] = int(again.sum())
        report.lines.append(
            f"  {counted(again.sum(), 'retransmission')} met what was heard before, and "
            f"{(again & crc).sum()} then passed."
        )
    if (station >= 0).any():
        theirs, ours_alone, theirs_alone = station == 1, crc & (station == 0), ~crc & (station == 1)
        counts = {"passed": theirs, "only_we_passed": ours_alone, "only_it_passed": theirs_alone}
        report.summary["station"] = {name: int(each.sum()) for name, each in counts.items()}
        report.lines.append(
            f"  The station passed {theirs.sum()} of {(station >= 0).sum()}. It lost "
            f"{ours_alone.sum()} that pass here, and passed {theirs_alone.sum()} that fail here."
        )
    if (lost := evidence.get("lost_to_jammer")) is not None and evidence["jammed"].any():
        report.summary["lost_to_jammer"] = int(lost.sum())
        where = f", in {report.which(lost.any(1))}" if lost.any() else ""
        report.lines.append(f"  The interferer cost {counted(lost.sum(), 'block')} here{where}.")
    for kind in (kind for kind in CONTROL if kind in evidence):
        sent, valid = evidence[f"{kind}_bits"] > 0, evidence[f"{kind}_valid"]
        report.lines.append(f"Control information: {valid.sum()} of {sent.sum()} {kind} decoded")
    _add_users(report, evidence, users)
    report.tables["transport_blocks"] = partial(_rows, evidence)
    report.files[exports.PACKETS] = partial(exports.write_packets, evidence)
    report.views["bits"] = partial(_bits, evidence)


def _add_users(report: Report, evidence: Evidence, users: Users) -> None:
    rntis = evidence["rnti"]
    figures = {
        "sinr_db": users.median(users.sinr_db),
        "power_db": users.power_db,
        "frequency_offset_hz": users.median(evidence.get("frequency_offset_hz")),
    }
    passed, blocks = evidence["crc"].sum(0), evidence["scheduled"].sum(0)
    report.summary["users"] = [
        {"rnti": int(rnti), "transport_blocks": int(blocks[user]), "passed": int(passed[user])}
        | {key: figure(values[user]) for key, values in figures.items()}
        for user, rnti in enumerate(rntis)
    ]
    columns = {"user": list(map(str, range(len(rntis)))), "RNTI": list(map(str, rntis))}
    shares = [f"{count} of {total}" for count, total in zip(passed, blocks, strict=True)]
    columns |= user_columns(figures) | {"passed": shares}
    if ((station := evidence["station_crc"]) >= 0).any():
        columns["passed at the station"] = list(map(str, (station == 1).sum(0)))
    report.add_table(columns)


def _rows(evidence: Evidence) -> Iterator[Sequence[Any]]:
    added = ("time_ns", "harq_process", "transmissions", "station_crc", *CONTROL)
    yield "slot", "slot_number", "user", "rnti", "crc", "sinr_db", "bytes", "hex", *added
    names = ("slot_index", "slot_number", "rnti", "crc", "sinr_db", "block_bytes", *added[:4])
    indices, numbers, rntis, crc, sinr_db, sizes, times, *harq, station = map(
        evidence.__getitem__, names
    )
    kinds = [kind for kind in CONTROL if kind in evidence]
    control = {k: [evidence[name] for name in (k, f"{k}_bits", f"{k}_valid")] for k in kinds}
    for row, user in zip(*np.nonzero(evidence["scheduled"]), strict=True):
        block = evidence.spool.read("transport_blocks", row, row + 1)[0, user, : sizes[row, user]]
        place = indices[row], numbers[row], user, rntis[user]
        found = _CHECKS[int(crc[row, user])], f"{sinr_db[row, user]:.2f}", len(block)
        words = dict.fromkeys(CONTROL, "")
        for kind, (bits, counts, valid) in control.items():
            if count := counts[row, user]:
                words[kind] = "".join(map(str, bits[row, user, :count])) + "?" * (
                    not valid[row, user]
                )
        more = times[row], *(each[row, user] for each in harq), _CHECKS[station[row, user]]
        yield *place, *found, block.tobytes().hex(), *more, *words.values()


def _bits(evidence: Evidence) -> list[Tensor]:
    """Return each user's transport blocks (N, its largest size), as `PUSCHReceiver` does."""
    blocks, sizes = evidence["transport_blocks"], evidence["block_bytes"].max(0)
    unpacked = (np.unpackbits(blocks[:, user, :size], 1) for user, size in enumerate(sizes))
    return [torch.from_numpy(bits.view(np.int8)) for bits in unpacked]
