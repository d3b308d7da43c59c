"""The `trace-channels` command. Tests that trace need the raytracing extra."""

import sys
from importlib.util import find_spec

import numpy as np
import pytest
from scipy.constants import speed_of_light

import maed_unfold as mu
from maed_unfold.channels.mmwave import SHIPPED, mmwave
from maed_unfold.channels.raytracing import PositionGrid, Station, Tracer
from maed_unfold.files.pool_file import read_pool

needs_ray_tracer = pytest.mark.skipif(not find_spec("mitsuba"), reason="needs the raytracing extra")

METAL_FLOOR = """<scene version="2.1.0">
  <bsdf type="itu-radio-material" id="metal">
    <string name="type" value="metal"/><float name="thickness" value="0.1"/>
  </bsdf>
  <shape type="obj" id="floor">
    <string name="filename" value="floor.obj"/><boolean name="face_normals" value="true"/>
    <ref id="metal" name="bsdf"/>
  </shape>
</scene>"""


@pytest.fixture
def floor(tmp_path):
    corners = "v -99 -90 0\nv 99 -90 0\nv 99 99 0\nv -99 99 0\n"
    (tmp_path / "floor.obj").write_text(corners + "f 1 2 3\nf 1 3 4\n")
    (tmp_path / "my floor.xml").write_text(METAL_FLOOR)
    return [f"scene={tmp_path / 'my floor.xml'}", "rays=10000", "progress=false", "out=pool"]


def test_the_grid_fills_the_sector_in_front_of_the_station():
    positions, azimuths = PositionGrid(20, 10, 5, 100, 1.5).points(Station([1, 2, 10], 90, 8))
    expected = [(x, 7) for x in (6, 1, -4)] + [(x, 12) for x in (11, 6, 1, -4, -9)]
    np.testing.assert_allclose(positions, [(x, y, 1.5) for x, y in expected])
    np.testing.assert_allclose(azimuths[:3], [-45, 0, 45])


@needs_ray_tracer
def test_a_users_scene_gives_the_channels_of_the_two_ray_model(cli, floor, tmp_path, capsys):
    station = ["station.position_m=[0,0,10]", "station.facing_deg=0", "station.antennas=8"]
    grid = ["grid.width_m=30", "grid.depth_m=20", "grid.pitch_m=5", "carrier_ghz=3"]
    cli("trace-channels", *floor, *station, *grid)
    assert "28 of 28 positions" in capsys.readouterr().out
    pool, wavelength = read_pool(tmp_path / "pool/pool.npz"), speed_of_light / 3e9

    expected = 0
    for height in (10, -10):  # the station, and its image in the floor
        distance = np.linalg.norm(pool.position_m - [0, 0, height], axis=1, keepdims=True)
        shortening = (np.arange(8) - 3.5) * wavelength / 2 * pool.position_m[:, 1:2] / distance
        phase = np.exp(-2j * np.pi * (distance - shortening) / wavelength)
        expected = expected + wavelength / (4 * np.pi * distance) * phase
    np.testing.assert_allclose(pool.vectors, expected, atol=0.01 * np.abs(expected).max())
    assert pool.line_of_sight.all()
    assert (pool.credit, pool.settings["scene"]) == ("", "my floor.xml")
    assert (tmp_path / "pool/map.png").read_bytes().startswith(b"\x89PNG")
    mu.Link("qpsk", antennas=8, users=4, channel=mmwave("pool/pool.npz")).draw(1, 10)

    with pytest.raises(mu.InputError, match="exists already"):
        cli("trace-channels", *floor, *station, *grid)


@needs_ray_tracer
def test_a_station_that_reaches_nothing_is_reported(cli, floor):
    with pytest.raises(mu.InputError, match="None of the 3 positions"):
        cli("trace-channels", *floor, "station.position_m=[0,0,-5]", "grid.pitch_m=80")


@needs_ray_tracer
def test_a_broken_scene_is_named(cli, tmp_path):
    (tmp_path / "broken.xml").write_text(METAL_FLOOR[:100])
    with pytest.raises(mu.InputError, match=r"cannot load the scene broken\.xml"):
        cli("trace-channels", "scene=broken.xml")


@needs_ray_tracer
def test_the_shipped_pool_is_what_the_ray_tracer_gives():
    pool = read_pool(SHIPPED)
    settings = {key: pool.settings[key] for key in ("scene", "carrier_ghz", "reflections", "rays")}
    tracer = Tracer(station=Station(**pool.settings["station"]), **settings)
    assert tracer.extended_materials == {"brick": 40}
    traced = np.array([vector for vector, _ in tracer.trace(pool.position_m[::50], seed=0)])
    error = np.linalg.norm(traced - pool.vectors[::50], axis=1) / np.linalg.norm(traced, axis=1)
    assert np.median(error) < 0.05


def test_a_missing_ray_tracer_names_its_install_line(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.rt", None)
    with pytest.raises(mu.InputError, match=r"pip install .*\[raytracing\]"):
        cli("trace-channels")


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("scene=atlantis", "No scene 'atlantis'"),
        ("station.position_m=[1,2]", r"\[x,y,z\]"),
        ("station.facing_deg=north", "facing_deg must be a number"),
        ("grid.pitch_m=0.01", "past the limit"),
        ("carrier_ghz=60e9", "carrier_ghz"),
    ],
)
def test_mistakes_are_named(cli, argument, message):
    with pytest.raises(mu.InputError, match=message):
        cli("trace-channels", argument)
