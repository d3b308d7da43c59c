"""`trace-channels`: ray-traces a pool for `channel=mmwave`, and draws a map of its positions."""

from dataclasses import dataclass
from typing import Any

from maed_unfold.channels.raytracing import PositionGrid, Station
from maed_unfold.channels.traced_pool import MAP, POOL, trace_pool
from maed_unfold.cli.config import CommonConfig
from maed_unfold.cli.runtime import command_line, note_unused, output_folder


@dataclass(frozen=True)
class StationConfig:
    position_m: Any
    facing_deg: float
    antennas: int


@dataclass(frozen=True, kw_only=True)
class Config(CommonConfig):
    scene: str
    carrier_ghz: float
    reflections: int
    rays: int
    station: StationConfig
    grid: PositionGrid


def run(config: Config) -> None:
    note_unused("device", "Sionna RT takes a GPU if it finds one, and else the CPU")
    station, folder = Station(**vars(config.station)), output_folder(config, "trace-channels")
    keys = ("carrier_ghz", "reflections", "rays", "seed", "threads", "progress")
    options = {key: getattr(config, key) for key in keys}
    pool = trace_pool(folder, config.scene, station, config.grid, **options)
    positions = len(config.grid.points(station)[0])
    print(
        f"{len(pool.vectors)} of {positions} positions have a path, "
        f"{pool.line_of_sight.sum()} of them in line of sight.\n"
        f"Wrote {folder / POOL} and {folder / MAP}. Use the pool with:\n  "
        + command_line("train", "channel=mmwave", f"channel.path={folder / POOL}")
    )
