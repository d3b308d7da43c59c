from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from maed_unfold.errors import InputError
from maed_unfold.files.captures import open_capture
from maed_unfold.files.frames import FrameFile, read_frame, write_frame
from maed_unfold.files.writers import SUFFIXES


def arrays(streams=2):
    ramp = np.arange(streams * 12).reshape(streams, 3, 4)
    return {
        "pilots": (ramp * 1j).astype("c8"),
        "data": ramp[0] % 3 > 0,
        "cyclic_prefix": np.array([4, 0, 2]),
        "fft_size": 8,
        "spacing_hz": 78125.0,
        "symbols": (ramp + 1j).astype("c8"),
        "bits": np.stack([ramp % 2, ramp % 5 > 1], -1).astype("i1"),
    }


def assert_holds(frame, expected):
    for name, values in expected.items():
        assert_array_equal(getattr(frame, name), values, strict=True)


@pytest.mark.parametrize("file_format", ["npz", "mat", "mat73", "h5"])
@pytest.mark.parametrize("streams", [1, 2])
def test_what_is_written_is_read(tmp_path, file_format, streams):
    path, names = tmp_path / f"frame{SUFFIXES[file_format]}", ("qpsk", "16qam")[:streams]
    written = FrameFile(**arrays(streams), constellation=names, extras={"phases": np.ones(3)})
    write_frame(path, written, file_format)
    frame = read_frame(path)
    assert_holds(frame, arrays(streams))
    assert frame.constellation == names
    assert {name: v.ravel().tolist() for name, v in frame.extras.items()} == {"phases": [1, 1, 1]}


def test_a_stored_frame_opens():
    frame = read_frame(Path(__file__).parent / "formats" / "frame-v1.npz")
    assert_holds(frame, arrays())
    assert frame.constellation == ("qpsk",)


@pytest.mark.parametrize("kind", ["mat5", "mat73"])
def test_a_struct_of_doubles_as_matlab_saves_it(save, kind):
    doubles = {name: np.squeeze(np.multiply(values, 1.0)) for name, values in arrays(1).items()}
    frame = read_frame(save(kind, frame=doubles | {"constellation": "qpsk"}))
    assert_holds(frame, arrays(1))
    assert frame.constellation == ("qpsk",)


def test_attributes_one_prefix_several_frames_and_the_samples_in_one_file(tmp_path, noise):
    given = arrays() | {"bits": np.stack([arrays()["bits"]] * 5)}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({name: given[name] for name in ("pilots", "data", "bits", "symbols")})
        file.attrs.update(fft_size=8, spacing_hz=78125, cyclic_prefix=2, constellation=["a", "b"])
        file["rx"] = noise(4, 50)
    frame = read_frame(tmp_path / "a.h5")
    assert_holds(frame, given | {"cyclic_prefix": np.full(3, 2)})
    assert frame.constellation == ("a", "b")
    with open_capture(tmp_path / "a.h5") as capture:
        assert capture.shape == (4, 50)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fft_size": None}, "lacks fft_size"),
        ({"fft_size": 8.5}, "fft_size .* whole numbers"),
        ({"spacing_hz": [1, 2]}, "spacing_hz .* one number"),
        ({"spacing_hz": np.nan}, "NaN"),
        ({"data": np.ones((4, 3))}, r"data \(4×3 real\) must be 3×4 or 2×3×4, to fit pilots"),
        ({"data": np.full((3, 4), 2)}, "0 and 1 only"),
        ({"cyclic_prefix": [4, 2]}, "must be 3 or one number"),
        ({"pilots": np.ones(4)}, "streams by symbols by subcarriers"),
        ({"pilots": "abc"}, "must hold numbers"),
        ({"constellation": 16}, "must be characters"),
        ({"format_version": 2}, "version 2"),
    ],
)
def test_a_wrong_variable_is_named(save, change, message):
    path = save(**{name: v for name, v in (arrays() | change).items() if v is not None})
    with pytest.raises(InputError, match=message):
        read_frame(path)


def test_a_format_for_one_array_is_refused(tmp_path):
    with pytest.raises(InputError, match="can hold one array"):
        write_frame(tmp_path / "frame.npy", FrameFile(**arrays()))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("shape", "message"), [((1025, 2, 2), "1025 streams, past"), ((4, 2**12, 2**11), "Shorten")]
)
def test_a_frame_past_the_limits_is_refused_before_it_is_read(tmp_path, shape, message):
    with h5py.File(tmp_path / "frame.h5", "w") as file:
        file.create_dataset("pilots", shape, "c8")  # reading it would fail: it has no values
        file.update(data=1, cyclic_prefix=16, fft_size=64, spacing_hz=15e3)
    with pytest.raises(InputError, match=message):
        read_frame(tmp_path / "frame.h5")
