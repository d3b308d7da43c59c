"""Reads the `fapi` table of NVIDIA Aerial's data lake into the settings of a grants file."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from maed_unfold.errors import InputError, Unsupported, import_extra

RESOURCE_BLOCKS, SYMBOLS = 273, 14
"""Of each antenna in a row of the `fh` table."""
_NEEDED = (
    *("TsTaiNs", "Slot", "rnti", "rbStart", "rbSize", "StartSymbolIndex", "NrOfSymbols"),
    *("ulDmrsSymbPos", "dmrsPorts", "SCID", "ulDmrsScramblingId", "dataScramblingId"),
    *("numDmrsCdmGrpsNoData", "mcsIndex", "mcsTable", "rvIndex", "harqProcessID", "TBSize"),
)
_OPTIONAL = (
    *("CellId", "SFN", "BWPStart", "SubcarrierSpacing", "dmrsConfigType", "TransformPrecoding"),
    *("puschIdentity", "qamModOrder", "newDataIndicator", "tbCrcFail", "pduBitmap", "nrOfLayers"),
    *("FrequencyHopping", "txDirectCurrentLocation"),
)
_MCS_TABLES = (1, 2, 3, 1, 3)  # the last two are those of transform precoding
_MOST_ROWS = 10**7


def is_table(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1" or path.suffix.lower() == ".parquet"


@contextmanager
def reading_table(path: Path) -> Iterator[Any]:
    """Give Arrow's Parquet module, and turn what it raises into an error that names the file."""
    parquet, arrow = (import_extra(name, "aerial") for name in ("pyarrow.parquet", "pyarrow"))
    try:
        yield parquet
    except InputError:
        raise
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise InputError(
            f"{path} is no whole Parquet file. One that is cut off has lost its index, and must be "
            f"exported again. Arrow says: {error}"
        ) from error


def whole_columns(
    file: Any, needed: Sequence[str], optional: Sequence[str]
) -> dict[str, list[Any]]:
    """Read columns as whole numbers, and times as nanoseconds. An empty cell is None."""
    arrow, names = import_extra("pyarrow", "aerial"), file.schema_arrow.names
    if missing := [name for name in needed if name not in names]:
        raise InputError(
            f"It lacks the column(s) {', '.join(missing[:4])}. The grants are in the fapi table, "
            "and the recording in the fh table."
        )
    if file.metadata.num_rows > _MOST_ROWS:
        raise InputError(f"It is past the limit of {_MOST_ROWS} rows.")
    table = file.read([name for name in (*needed, *optional) if name in names])
    columns = {}
    for name in table.column_names:
        column = table[name]
        if arrow.types.is_timestamp(column.type):
            column = column.cast(arrow.timestamp("ns", column.type.tz))
        columns[name] = column.cast(arrow.int64()).to_pylist()
    return columns


def read_fapi(path: Path) -> dict[str, Any]:
    """Gather the rows into slots by their time and cell, as `fh` is joined to them."""
    with reading_table(path) as parquet, parquet.ParquetFile(path) as file:
        columns = whole_columns(file, _NEEDED, _OPTIONAL)
    rows = [
        {name: value for name, value in zip(columns, values, strict=True) if value is not None}
        for values in zip(*columns.values(), strict=True)
    ]
    slots: dict[tuple[int, Any], dict[str, Any]] = {}
    failed: dict[tuple[Any, ...], int] = {}  # the size of each process's last block, if it failed
    notes: dict[str, int] = defaultdict(int)
    for row in sorted(rows, key=lambda row: (row.get("TsTaiNs", 0), row.get("CellId", 0))):
        try:
            time_ns, cell = row["TsTaiNs"], row.get("CellId")
            stamp = {"time_ns": time_ns, "cell": cell, "frame_number": row.get("SFN")}
            slot = slots.setdefault((time_ns, cell), stamp | {"slot_number": row["Slot"]})
            grant, process = _grant(row), (cell, row["rnti"], row["harqProcessID"])
            # The indicator means "new" in some versions, and toggles in others.
            again = not row.get("newDataIndicator", 1) and failed.get(process) == row["TBSize"]
            grant["new_data"] = not (row["rvIndex"] or again or _is_reserved(row))
            failed[process] = row["TBSize"] * row.get("tbCrcFail", 0)
            slot.setdefault("grants", []).append(grant)
        except Unsupported as error:
            notes[str(error)] += 1
        except LookupError:
            notes["a cell is empty or out of range"] += 1
    notices = [f"Left out {count} row(s) of the table: {why}." for why, count in notes.items()]
    if not any("grants" in slot for slot in slots.values()):
        raise InputError(notices[0] if notices else "It has no rows.")
    spacing = 15 << min(max(rows[0].get("SubcarrierSpacing", 1), 0), 3)
    carrier: dict[str, Any] = {"subcarrier_spacing": spacing, "n_size_grid": RESOURCE_BLOCKS}
    places = {row.get("txDirectCurrentLocation", -1) for row in rows}
    if dc := sorted(place for place in places if 0 < place < 12 * RESOURCE_BLOCKS):
        carrier["dc_position"] = dc
    return {"station": "aerial", "notices": notices, "carrier": carrier, "slots": [*slots.values()]}


def _grant(row: dict[str, int]) -> dict[str, Any]:
    """Aerial writes −1 for what its physical layer does not handle."""
    bitmap, precoded = row.get("pduBitmap", 1), row.get("TransformPrecoding", 0) > 0
    for present, what in (
        (bitmap & 2, "control information"),
        (bitmap & 4, "a PT-RS"),
        (row.get("FrequencyHopping", 0) > 0, "frequency hopping"),
    ):
        if present:
            raise Unsupported(f"it has {what}, whose settings the table does not hold")
    block: dict[str, Any] = {"mcs_index": row["mcsIndex"], "n_id": row["dataScramblingId"]}
    block |= {"mcs_table": _MCS_TABLES[row["mcsTable"]], "pi2_bpsk": row.get("qamModOrder") == 1}
    grant = {
        "n_rnti": row["rnti"],
        "n_start_bwp": max(row.get("BWPStart", 0), 0) + row["rbStart"],
        "n_size_bwp": row["rbSize"],
        "symbol_allocation": [row["StartSymbolIndex"], row["NrOfSymbols"]],
        "transform_precoding": precoded,
        "redundancy_version": row["rvIndex"],
        "harq_process": row["harqProcessID"],
        "tb_size": 8 * row["TBSize"],
        "tb": block,
        "dmrs": {
            "symbols": _set_bits(row["ulDmrsSymbPos"]),
            "dmrs_port_set": _set_bits(row["dmrsPorts"]),
            "config_type": 1 + row.get("dmrsConfigType", 0),
            "num_cdm_groups_without_data": row["numDmrsCdmGrpsNoData"],
            "n_id": row["puschIdentity" if precoded else "ulDmrsScramblingId"],
            "n_scid": row["SCID"],
        },
        "num_layers": row.get("nrOfLayers"),
    }
    return grant | ({"station_crc": not row["tbCrcFail"]} if "tbCrcFail" in row else {})


def _is_reserved(row: dict[str, int]) -> bool:
    shorter = row["mcsTable"] == 1 or row.get("TransformPrecoding", 0) > 0
    return row["mcsIndex"] >= (28 if shorter else 29)


def _set_bits(bitmap: int) -> list[int]:
    return [place for place in range(16) if bitmap >> place & 1]
