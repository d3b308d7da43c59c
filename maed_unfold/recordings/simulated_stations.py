"""Writes simulated slots as a base station would: srsRAN's dump and log, or Aerial's tables.

The station's own CRCs are those of MMSE-IRC, which combines retransmissions.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from maed_unfold.errors import InputError, import_extra
from maed_unfold.files.atomic import atomic_path
from maed_unfold.nr import aerial
from maed_unfold.nr.grant import CONTROL, Grant
from maed_unfold.nr.mcs import MODULATIONS, scheme
from maed_unfold.nr.receiver import PUSCHDetection, PUSCHReceiver
from maed_unfold.phy.ldpc import choose_base_graph
from maed_unfold.receivers.baselines.grid_irc import IRC
from maed_unfold.recordings.ofdm.schedule import Place, SlotSchedule

_START_NS = int(np.datetime64("2025-01-01T12:00:00", "ns").astype(np.int64))
_UNLIMITED_BYTES = 159749  # srsRAN's own default


class StationWriter:
    """Takes `count` slots through `append`, as an `ArrayWriter` does, within a `with` block."""

    names: ClassVar[tuple[str, str]]  # of the recording, and of its description

    def __init__(self, folder: Path, schedule: SlotSchedule, count: int) -> None:
        self.folder, self.schedule, self.index = folder, schedule, 0
        self.repeats, self.buffers = schedule.repeats(range(count)), dict[Place, Any]()
        self.again = set(self.repeats.values())
        for grant in {grant for grants, _ in schedule.slots for grant in grants}:
            adjacent = isinstance(grant.blocks, range) and not (grant.hop or grant.ptrs)
            if not (adjacent and grant.dmrs_hopping == "neither" and self.describes(grant)):
                raise InputError(
                    f"{self.names[1]} has no fields for the grant of RNTI {grant.rnti}. "
                    "Choose another format."
                )

    def __enter__(self) -> Self:
        with ExitStack() as files:
            self.open(
                files, *(files.enter_context(atomic_path(self.folder / n)) for n in self.names)
            )
            self._files = files.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._files.__exit__(*error)

    def append(self, fields: Mapping[str, np.ndarray]) -> None:
        (grants, number), index, found = self.schedule[self.index], self.index, None
        if grants:
            previous = [self.buffers.pop((index, user), None) for user in range(len(grants))]
            found = PUSCHReceiver(grants, IRC())(fields["y"], slot_number=number, previous=previous)
            for user, buffer in enumerate(found.soft_buffers):
                if (index, user) in self.repeats:
                    self.buffers[self.repeats[index, user]] = buffer
        period = next(g for own, _ in self.schedule.slots for g in own).carrier.slots_per_frame
        frame = (index + self.schedule[0][1]) // period % 1024
        self.write(fields["y"][0], _START_NS + index * 10**7 // period, (frame, number), found)
        self.index += 1

    def is_new(self, user: int, grant: Grant) -> bool:
        return (self.index, user) not in self.again and grant.new_data is not False

    def describes(self, grant: Grant) -> bool:
        raise NotImplementedError

    def open(self, files: ExitStack, recording: Path, description: Path) -> None:
        raise NotImplementedError

    def write(
        self, y: np.ndarray, time_ns: int, label: tuple[int, int], found: PUSCHDetection | None
    ) -> None:
        raise NotImplementedError


class Srsran(StationWriter):
    names = ("symbols.bin", "gnb.log")

    def describes(self, grant: Grant) -> bool:
        return (
            grant.dmrs_ports == tuple(range(grant.layers)) and grant.dmrs_offset == grant.blocks[0]
        )

    def open(self, files: ExitStack, recording: Path, description: Path) -> None:
        self.dump = files.enter_context(recording.open("wb"))
        self.log = files.enter_context(description.open("w"))

    def write(
        self, y: np.ndarray, time_ns: int, label: tuple[int, int], found: PUSCHDetection | None
    ) -> None:
        time, slot = np.datetime64(time_ns // 1000, "us"), "{}.{}".format(*label)
        place = f"sector=0 offset={self.dump.tell() // 8} size={y.size}"
        print(f"{time} [Upper PHY] [I] [{slot:>8}] RX_SYMBOL: {place}", file=self.log)
        self.dump.write(y.astype("<c8").tobytes())
        for user, grant in enumerate(self.schedule[self.index][0]):
            assert found is not None
            fields = self._fields(grant, self.is_new(user, grant), slot, len(y))
            fields["crc"] = "OK" if found.crc[0, user] else "KO"
            brief = {k: fields[k] for k in ("rnti", "h_id", "prb", "symb", "mod", "rv")}
            brief |= {"tbs": grant.size // 8, "crc": fields["crc"]}
            for kind in (kind for kind in CONTROL if kind in found.control[user]):
                bits = found.control[user][kind][0].numpy()
                known = found.control[user][f"{kind}_valid"][0]
                brief[kind] = "".join(map(str, bits if known else np.full_like(bits, 2)))
            head = " ".join(f"{key}={value}" for key, value in brief.items())
            print(f"{time} [UL-PHY1 ] [D] [{slot:>8}] PUSCH: {head}", file=self.log)
            self.log.writelines(f"  {key}={value}\n" for key, value in fields.items())

    def _fields(self, grant: Grant, new: bool, slot: str, antennas: int) -> dict[str, Any]:
        control, carrier = grant.control, grant.carrier
        fields = {
            "rnti": f"{grant.rnti:#06x}",
            "h_id": grant.process,
            "bwp": f"[0, {carrier.resource_blocks})",
            "prb": f"[{grant.blocks[0]}, {grant.blocks[-1] + 1})",
            "symb": f"[{grant.symbols.start}, {grant.symbols.stop})",
            "oack": control.bits[0] if control else 0,
            "ocsi1": control.bits[1] if control else 0,
            "alpha": control.alpha if control else 0.0,
            "betas": list(control.betas if control else (0.0,) * 3),
            "mod": MODULATIONS[grant.bits_per_symbol].upper(),
            "tcr": round(min(max(grant.size / grant.coded_bits, 0.01), 0.99), 4),
            "rv": grant.redundancy_version,
            "bg": grant.base_graph,
            "new_data": str(new).lower(),
            "n_id": grant.scrambling_id,
            "dmrs_mask": "{" + ", ".join(map(str, grant.dmrs_symbols)) + "}",
            "tbs_lbrm": f"{grant.buffer_size // 8 or _UNLIMITED_BYTES}bytes",
            "slot": slot,
            "cp": "normal" if carrier.symbols == 14 else "extended",
            "nof_layers": grant.layers,
            "ports": " ".join(map(str, range(antennas))),
            "dc_position": carrier.dc[0] if carrier.dc else "na",
        }
        if grant.precoded:
            return fields | {"n_rs_id": grant.dmrs_id}
        fields |= {"n_scr_id": grant.dmrs_id, "n_scid": str(bool(grant.dmrs_scid)).lower()}
        return fields | {"n_cdm_g_wd": grant.dmrs_groups, "dmrs_type": grant.dmrs_type}


class Aerial(StationWriter):
    names = ("fh.parquet", "fapi.parquet")

    def describes(self, grant: Grant) -> bool:
        fits = grant.carrier.resource_blocks <= aerial.RESOURCE_BLOCKS
        fits = fits and (grant.carrier.spacing_khz, grant.dmrs_offset) == (30, grant.blocks[0])
        return fits and not (grant.control or grant.buffer_size)

    def open(self, files: ExitStack, recording: Path, description: Path) -> None:
        self.arrow, self.files = import_extra("pyarrow", "aerial"), files
        self.parquet = import_extra("pyarrow.parquet", "aerial")
        self.recording, self.writer, self.rows = recording, None, list[dict[str, Any]]()
        files.callback(
            lambda: self.rows and self.parquet.write_table(self._table(self.rows), description)
        )

    def write(
        self, y: np.ndarray, time_ns: int, label: tuple[int, int], found: PUSCHDetection | None
    ) -> None:
        if found is None:  # the data lake keeps only slots with a PUSCH
            return
        slot = {"TsTaiNs": time_ns, "CellId": 1, "SFN": label[0], "Slot": label[1]}
        whole = np.zeros((len(y), aerial.SYMBOLS, 12 * aerial.RESOURCE_BLOCKS), np.complex64)
        whole[..., : y.shape[2]] = y
        halves = whole.view(np.float32).clip(-65504, 65504).astype(np.float16)
        table = self._table([slot | {"nRxAnt": len(y), "fhData": halves.view(np.int16).ravel()}])
        self.writer = self.writer or self.files.enter_context(
            self.parquet.ParquetWriter(self.recording, table.schema)
        )
        self.writer.write_table(table)
        for user, grant in enumerate(self.schedule[self.index][0]):
            table_index, index = _nearest_mcs(grant)
            self.rows.append(
                slot
                | {
                    "rnti": grant.rnti,
                    "qamModOrder": grant.bits_per_symbol,
                    "mcsIndex": index,
                    "mcsTable": table_index - 1,
                    "TransformPrecoding": int(grant.precoded),
                    "dataScramblingId": grant.scrambling_id,
                    "nrOfLayers": grant.layers,
                    "ulDmrsSymbPos": sum(1 << symbol for symbol in grant.dmrs_symbols),
                    "dmrsConfigType": grant.dmrs_type - 1,
                    "ulDmrsScramblingId": grant.dmrs_id,
                    "puschIdentity": grant.dmrs_id,
                    "SCID": grant.dmrs_scid,
                    "numDmrsCdmGrpsNoData": grant.dmrs_groups,
                    "dmrsPorts": sum(1 << port for port in grant.dmrs_ports),
                    "rbStart": grant.blocks[0],
                    "rbSize": len(grant.blocks),
                    "StartSymbolIndex": grant.symbols.start,
                    "NrOfSymbols": len(grant.symbols),
                    "rvIndex": grant.redundancy_version,
                    "harqProcessID": grant.process,
                    "newDataIndicator": int(self.is_new(user, grant)),
                    "TBSize": grant.size // 8,
                    "tbCrcFail": int(not found.crc[0, user]),
                }
            )

    def _table(self, rows: list[dict[str, Any]]) -> Any:
        table = self.arrow.Table.from_pylist(rows)
        return table.set_column(0, "TsTaiNs", table["TsTaiNs"].cast(self.arrow.timestamp("ns")))


def _nearest_mcs(grant: Grant) -> tuple[int, int]:
    """Return the table and index of an MCS with the grant's modulation and base graph."""

    def distance(mcs: tuple[int, int]) -> tuple[bool, bool, float]:
        order, rate = scheme(mcs[1], mcs[0], grant.precoded, grant.bits_per_symbol == 1)
        graph = choose_base_graph(grant.size, rate or 1)
        missed = abs((rate or 9) - grant.size / grant.coded_bits)
        return order != grant.bits_per_symbol, graph != grant.base_graph, missed

    return min(((table, index) for table in (1, 2, 3) for index in range(29)), key=distance)


STATIONS: dict[str, type[StationWriter]] = {"srsran": Srsran, "aerial": Aerial}
