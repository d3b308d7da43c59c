"""Traces a pool of channels, and stores it with a map of its positions."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from maed_unfold import __version__
from maed_unfold.channels.pool_map import write_map
from maed_unfold.channels.raytracing import CITIES, CITY_CREDIT, PositionGrid, Station, Tracer
from maed_unfold.errors import InputError, check_count, import_extra
from maed_unfold.files.atomic import make_writable_folder
from maed_unfold.files.pool_file import TracedPool, write_pool
from maed_unfold.files.run_record import as_plain
from maed_unfold.progress import notice, progress_bar

POOL, MAP = "pool.npz", "map.png"


def trace_pool(
    folder: Path,
    scene: str,
    station: Station,
    grid: PositionGrid,
    *,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = True,
    **tracing: Any,
) -> TracedPool:
    """Write the channels of the positions that a path reaches. `tracing` goes to `Tracer`."""
    check_count("seed", seed, 0, 2**32 - 1)
    positions, azimuths = grid.points(station)
    tracer = Tracer(scene, station, **tracing)
    if threads is not None:
        import_extra("drjit", "raytracing").set_thread_count(threads)
    if (folder / POOL).exists():
        raise InputError(f"{folder / POOL} exists already. Remove it, or choose another folder.")
    make_writable_folder(folder)
    for material, ghz in tracer.extended_materials.items():
        notice(f"ITU-R P.2040 has no {material} at {tracing['carrier_ghz']} GHz; using {ghz:g}.")

    traced = tracer.trace(positions, seed)
    shown = progress_bar(traced, total=len(positions), unit="position", show=progress)
    vectors, line_of_sight = (np.array(column) for column in zip(*shown, strict=True))
    reached = vectors.any(-1)
    if not reached.any():
        raise InputError(
            f"None of the {len(positions)} positions has a path to the station. Check that "
            "station.position_m and grid.height_m lie above the ground and outside the buildings."
        )
    # The file records no folder of this machine, as it is meant to be shared.
    settings = {
        "seed": seed,
        "scene": Path(scene).name,
        **tracing,
        "station": station,
        "grid": grid,
    }
    settings["versions"] = {"maed-unfold": __version__, "sionna-rt": version("sionna-rt")}
    pool = TracedPool(
        vectors=vectors[reached].astype(np.complex64),
        azimuth_deg=azimuths[reached],
        position_m=positions[reached],
        line_of_sight=line_of_sight[reached],
        credit=CITY_CREDIT.format(scene) if scene in CITIES else "",
        settings=as_plain(settings),
    )
    write_pool(folder / POOL, pool)
    write_map(folder / MAP, pool, tracer, station)
    return pool
