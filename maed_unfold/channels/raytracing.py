"""Traces narrowband channels from a grid of positions to a linear array, with Sionna RT."""

import ctypes.util
import math
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from maed_unfold.errors import InputError, check_count, check_number, import_extra
from maed_unfold.limits import MAX_ANTENNAS

CITIES = ("munich", "florence", "etoile", "san_francisco")
CITY_CREDIT = (
    "Traced with Sionna RT in its scene '{}', which derives from OpenStreetMap. "
    "© OpenStreetMap contributors, under the Open Database License (ODbL) 1.0: "
    "https://www.openstreetmap.org/copyright"
)
MAX_GRID_POINTS = 100_000
_MAX_METRES = 1e5
_POSITIONS_AT_ONCE = 10  # with more, the solver loses paths without a warning


@dataclass(frozen=True)
class Station:
    """A horizontal line of isotropic antennas at half-wavelength spacing."""

    position_m: list[float]
    facing_deg: float  # of its broadside, anticlockwise from the x axis
    antennas: int

    def __post_init__(self) -> None:
        if not isinstance(self.position_m, list) or len(self.position_m) != 3:
            raise InputError("Type the station's position as 'station.position_m=[x,y,z]'.")
        for value in self.position_m:
            _check_real("station.position_m", value, -_MAX_METRES, _MAX_METRES)
        _check_real("station.facing_deg", self.facing_deg, -360, 360)
        check_count("station.antennas", self.antennas, 2, MAX_ANTENNAS)


@dataclass(frozen=True)
class PositionGrid:
    """The points of a square grid in front of the station that lie within its sector."""

    width_m: float
    depth_m: float
    pitch_m: float
    sector_deg: float
    height_m: float

    def __post_init__(self) -> None:
        _check_real("grid.pitch_m", self.pitch_m, 1e-3, _MAX_METRES)
        _check_real("grid.width_m", self.width_m, 0, _MAX_METRES)
        _check_real("grid.depth_m", self.depth_m, self.pitch_m, _MAX_METRES)
        _check_real("grid.sector_deg", self.sector_deg, 0, 180)
        _check_real("grid.height_m", self.height_m, -_MAX_METRES, _MAX_METRES)
        if (self.width_m / self.pitch_m + 1) * self.depth_m / self.pitch_m > MAX_GRID_POINTS:
            raise InputError(
                f"The grid is past the limit of {MAX_GRID_POINTS} points. Raise grid.pitch_m."
            )

    def points(self, station: Station) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions (P, 3) in the scene, and their azimuths (P,) from broadside."""
        rows = int(self.depth_m / self.pitch_m + 1e-9)
        side = int(self.width_m / 2 / self.pitch_m + 1e-9)
        steps = (np.arange(1, rows + 1)[:, None] + 1j * np.arange(-side, side + 1)).ravel()
        steps = steps[np.abs(np.angle(steps, deg=True)) <= self.sector_deg / 2]
        turn = np.exp(1j * math.radians(station.facing_deg))
        ground = complex(*station.position_m[:2]) + self.pitch_m * turn * steps
        heights = np.full(len(steps), self.height_m)
        return np.stack([ground.real, ground.imag, heights], -1), np.angle(steps, deg=True)


class Tracer:
    """Finds the direct and specularly reflected paths to `station` in a city or a scene file."""

    def __init__(
        self, scene: str, station: Station, *, carrier_ghz: float, reflections: int, rays: int
    ) -> None:
        carrier_ghz = check_number("carrier_ghz", carrier_ghz, 0.1, 1000)
        self._effort = {
            "max_depth": check_count("reflections", reflections, 0, 20),
            "samples_per_src": check_count("rays", rays, 1, 10**7),
        }
        if scene not in CITIES and not Path(scene).is_file():
            raise InputError(
                f"No scene '{scene}': it is neither a Mitsuba XML file nor one of "
                f"{', '.join(CITIES)}."
            )
        self._rt = rt = import_ray_tracer()
        try:
            self._scene = rt.load_scene(getattr(rt.scene, scene) if scene in CITIES else scene)
        except Exception as error:
            reason = " ".join(str(error).split())[:200]
            raise InputError(f"Sionna RT cannot load the scene {scene}: {reason}") from error
        self.extended_materials = self._set_carrier(carrier_ghz)
        # Channels are reciprocal, so the station sends and one set of rays serves many positions.
        element = {"num_rows": 1, "pattern": "iso", "polarization": "V"}
        self._scene.tx_array = rt.PlanarArray(num_cols=station.antennas, **element)
        self._scene.rx_array = rt.PlanarArray(num_cols=1, **element)
        position = [float(value) for value in station.position_m]
        facing = [math.radians(station.facing_deg), 0.0, 0.0]
        self._scene.add(rt.Transmitter("station", position=position, orientation=facing))

    def trace(self, positions: np.ndarray, seed: int) -> Iterator[tuple[np.ndarray, bool]]:
        """Yield each position's channel (B,), zero without a path, and its line of sight."""
        solver = self._rt.PathSolver(deterministic=True)
        for start in range(0, len(positions), _POSITIONS_AT_ONCE):
            self._scene.remove(list(self._scene.receivers))
            for index, position in enumerate(positions[start : start + _POSITIONS_AT_ONCE]):
                self._scene.add(self._rt.Receiver(f"user-{index}", position=position.tolist()))
            paths = solver(self._scene, refraction=False, seed=seed, **self._effort)
            response = paths.cfr([0.0], normalize_delays=False, out_type="numpy")
            direct = paths.valid.numpy() & (paths.interactions.numpy() == 0).all(0)
            yield from zip(response[:, 0, 0, :, 0, 0], direct.any((1, 2)), strict=True)

    def heights(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the height of the topmost surface at each point, or NaN where there is none."""
        mitsuba, scene = import_extra("mitsuba", "raytracing"), self._scene.mi_scene
        top = float(scene.bbox().max.z) + 1
        origins = mitsuba.Point3f(x.ravel(), y.ravel(), top)
        hits = scene.ray_intersect(mitsuba.Ray3f(origins, mitsuba.Vector3f(0, 0, -1)))
        return np.where(hits.is_valid().numpy(), top - hits.t.numpy(), np.nan).reshape(x.shape)

    def _set_carrier(self, carrier_ghz: float) -> dict[str, float]:
        """Give ITU materials the nearest frequency that is tabulated. Return those that moved."""
        itu, moved = self._rt.radio_materials.itu, {}
        for material in self._scene.radio_materials.values():
            if not isinstance(material, self._rt.ITURadioMaterial):
                continue
            ranges = itu.ITU_MATERIALS_PROPERTIES[material.itu_type]
            within = [min(max(carrier_ghz, low), high) for low, high in ranges]
            nearest = min(within, key=lambda ghz: abs(ghz - carrier_ghz))
            # Computed in double precision: in single, 60 GHz lands past the end of marble's range.
            properties = itu.itu_material(material.itu_type, nearest * 1e9)
            material.frequency_update_callback = lambda _, fixed=properties: fixed
            if nearest != carrier_ghz:
                moved[material.itu_type] = nearest
        self._scene.frequency = carrier_ghz * 1e9
        return moved


def import_ray_tracer() -> ModuleType:
    """Import Sionna RT. On a CPU it would pick an old LLVM by itself, and abort the process."""
    remedy = (
        "Without a GPU the ray tracer needs LLVM 19: on Debian or Ubuntu, apt install libllvm19. "
        "Elsewhere, name the library in DRJIT_LIBLLVM_PATH."
    )
    if sys.platform == "linux" and (library := ctypes.util.find_library("LLVM-19")):
        os.environ.setdefault("DRJIT_LIBLLVM_PATH", library)
    try:
        rt = import_extra("sionna.rt", "raytracing")
    except InputError as error:
        if isinstance(error.__cause__, ModuleNotFoundError):
            raise
        raise InputError(f"{error}\n{remedy}") from error
    on_cpu = import_extra("mitsuba", "raytracing").variant().startswith("llvm")
    if on_cpu and import_extra("drjit", "raytracing").detail.llvm_version()[0] < 17:
        raise InputError(remedy)
    return rt


def _check_real(name: str, value: Any, low: float, high: float) -> None:
    if isinstance(value, str):
        raise InputError(f"{name} must be a number, not {value!r}.")
    check_number(name, value, low, high)
