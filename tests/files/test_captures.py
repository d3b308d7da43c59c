import tracemalloc
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

from maed_unfold.errors import InputError
from maed_unfold.files import mapped
from maed_unfold.files.captures import Capture, Gap, open_capture, write_capture
from maed_unfold.files.writers import SUFFIXES
from maed_unfold.recordings.source import Source

FORMATS = Path(__file__).parent / "formats"


def counts(*shape):
    """Complex integers that fit every type."""
    return np.random.default_rng(0).integers(-100, 100, (*shape, 2)) @ [1, 1j]


def interleave(values, dtype="i2"):
    return np.ascontiguousarray(values).view("f8").astype(dtype)


@pytest.mark.parametrize("transposed", [False, True])
def test_the_shorter_axis_is_the_antennas(save, any_format, noise, read_capture, transposed):
    y = noise(3, 20)
    samples, capture = read_capture(save(any_format, rx=y.T if transposed else y))
    assert_array_equal(samples, y, strict=True)
    assert (capture.full_scale, capture.sample_rate_hz, capture.notices) == (None, None, ())


def test_arrays_and_tensors_are_copied_in_pieces(noise, read_capture):
    y = noise(3, 20)
    tensor = torch.from_numpy(y.conj()).requires_grad_().conj()
    for source in (y, y.T, tensor, y.tolist(), np.stack([y.real, y.imag], -1)):
        assert_array_equal(read_capture(source)[0], y)
    assert_array_equal(read_capture(y[0])[0], y[:1])
    assert not np.shares_memory(open_capture(y).read(0, 20), y)
    for source in (None, y.real, {"y": y}, [[1j], [1j, 2j]], [], y[:, :0]):
        with pytest.raises(InputError):
            open_capture(source)


def test_the_antennas_can_be_named_and_are_asked_for(noise):
    assert open_capture(noise(20, 3), antennas=20).shape == (20, 3)
    assert open_capture(noise(3, 20), antenna_axis=-1).shape == (20, 3)
    with pytest.raises(InputError, match="antenna_axis=0 or antenna_axis=1"):
        open_capture(noise(4, 4))
    with pytest.raises(InputError, match=r"of 5 antennas.*3×20"):
        open_capture(noise(3, 20), antennas=5)


def test_further_axes_are_bursts_with_gaps_between(noise, read_capture):
    bursts = noise(4, 1, 3, 10)
    with pytest.raises(InputError, match="antenna_axis=0 or antenna_axis=2"):
        open_capture(bursts)
    samples, capture = read_capture(bursts, antennas=3)
    assert_array_equal(samples, np.hstack(bursts[:, 0]))
    assert capture.gaps == (Gap(10, None), Gap(20, None), Gap(30, None))


@pytest.mark.parametrize(("size", "overlap"), [(4, 0), (5, 3), (8, 7), (50, 10)])
def test_pieces_hold_every_window_once_and_cross_no_gap(size, overlap):
    def fetch(start, stop):
        return np.arange(start, stop)[None]

    capture = Capture("ramp", 1, 30, fetch, gaps=(Gap(2, 5), Gap(19, None)))
    windows, seen = [], set()
    for start, samples in capture.pieces(size, overlap):
        assert_array_equal(samples[0], start + np.arange(min(samples.shape[1], size)))
        windows += range(start, start + samples.shape[1] - overlap)
        seen |= set(samples[0].real)
    assert windows == [n for a, b in [(0, 2), (2, 19), (19, 30)] for n in range(a, b - overlap)]
    assert len(seen) == 30


def test_only_the_outermost_block_closes_a_capture(save, noise):
    with open_capture(save("h5", y=noise(2, 9))) as outer:
        with open_capture(outer) as inner:
            assert inner is outer
        assert outer.read(5, 99).shape == (2, 4)
    h5py.File(outer.name, "w").close()  # HDF5 refuses this while the file is open


@pytest.mark.parametrize(
    ("name", "sample_type", "part", "zero", "unit"),
    [
        ("a.cfile", None, "<f4", 0, 1),
        ("a.fc32", None, "<f4", 0, 1),
        ("a.CF64", None, "<f8", 0, 1),
        ("a.sc16", None, "<i2", 0, 2**15),
        ("a.cs8", None, "i1", 0, 2**7),
        ("a.cu8", None, "u1", 2**7, 2**7),
        ("a.dat", "ci16_be", ">i2", 0, 2**15),
        ("a.cfile", "sc32", "<i4", 0, 2**31),
        ("a.sigmf-data", "cu16", "<u2", 2**15, 2**15),
    ],
)
def test_raw_samples(tmp_path, read_capture, name, sample_type, part, zero, unit):
    y = counts(3, 400)
    (interleave(y.T) + np.int64(zero)).astype(part).tofile(tmp_path / name)
    samples, capture = read_capture(tmp_path / name, sample_type=sample_type, channels=3)
    assert_array_equal(samples, y / unit)
    assert capture.notices == ()
    assert capture.full_scale == (None if unit == 1 else np.float32(1 - 1 / unit))


def test_a_raw_file_needs_its_type_and_a_wrong_one_is_noticed(tmp_path, noise, save):
    floats = tmp_path / "f.dat"
    noise(500).tofile(floats)
    with pytest.raises(InputError, match=r"f.dat[\s\S]*give sample_type"):
        open_capture(floats)
    with pytest.raises(InputError, match="Unknown sample_type 'int16'"):
        open_capture(floats, sample_type="int16")
    with pytest.raises(InputError, match="channels is for raw files"):
        open_capture(save(y=noise(2, 9)), channels=2)
    with pytest.raises(InputError, match=r"starts like a \.npy file"):
        open_capture(save("npy", y=noise(2, 9)).rename(tmp_path / "n.cfile"))
    assert "look like floats" in open_capture(floats, sample_type="sc16").notices[0]
    assert "last 16 bytes" in open_capture(floats, sample_type="fc32", channels=3).notices[0]
    assert "give their number as channels" in open_capture(floats, sample_type="fc32").notices[0]


@pytest.mark.parametrize("suffix", [".cfile", ".npy", ".sigmf-*"])
def test_one_file_for_each_antenna(tmp_path, noise, save_sigmf, read_capture, suffix):
    y, folder = noise(11, 20), tmp_path / "run [1]"
    folder.mkdir()
    for antenna, row in enumerate(y):
        row = row[: 17 if antenna == 4 else None]
        row.tofile(folder / f"rx{antenna}.cfile")
        np.save(folder / f"rx{antenna}.npy", row)
        save_sigmf(f"run [1]/rx{antenna}", row[None])
    samples, capture = read_capture(folder / f"rx*{suffix}")
    assert_array_equal(samples, y[:, :17])
    assert "3 samples" in capture.notices[0] and "rx4." in capture.notices[0]
    assert_array_equal(read_capture([folder / f"rx{n}{suffix}" for n in (9, 2)])[0], y[[9, 2]])
    assert_array_equal(read_capture(f"{folder}/rx9.npy,{folder}/rx2.cfile")[0], y[[9, 2]])


def test_one_variable_for_each_antenna(save, container, noise, read_capture):
    y = noise(3, 20)
    path = save(container, rx10=y[2], rx1=y[0], rx2=y[1, :19], tx=y[0], rx_gain=3)
    samples, capture = read_capture(path, variable="rx*")
    assert_array_equal(samples, y[:, :19])
    assert "rx2 in" in capture.notices[0]


def test_a_wrong_set_of_files_is_named(tmp_path, noise, save_sigmf):
    a, b = (save_sigmf(n, noise(1, 9), sample_rate=rate) for n, rate in (("a", 1e6), ("b", 2e6)))
    c = save_sigmf("c", noise(1, 9))
    for source, options, message in [
        (tmp_path / "x*.cfile", {}, "matches no file"),
        (tmp_path, {}, "is a folder.*pattern"),
        ([a, a], {}, "twice"),
        ([a, tmp_path / "x.cfile"], {}, "x.cfile does not exist"),
        ([a, b], {}, r"1e\+06 samples a second"),
        ([a, c], {"antennas": 3}, "2 antennas, not 3"),
    ]:
        with pytest.raises(InputError, match=message):
            open_capture(source, **options)


def test_interleaved_integers(save, read_capture):
    y = counts(3, 20)
    for path in (save("h5", rx=interleave(y)), save("mat5", rx=interleave(y).T)):
        samples, capture = read_capture(path)
        assert_array_equal(samples, y)
        assert capture.full_scale == 32767 and "interleaved" in capture.notices[0]
    stack = save("h5", rx=interleave(counts(30, 1, 3, 20)))
    assert read_capture(stack, antennas=3)[1].segments[:2] == ((0, 20), (20, 40))


def test_interleaving_that_the_sizes_do_not_settle_is_asked_for(save, read_capture):
    y = counts(4, 20)
    for stored, axis in [(interleave(y.T), 1), (interleave(y).T, 0), (interleave(y, "f4"), -1)]:
        with pytest.raises(InputError, match="iq_axis"):
            open_capture(save("h5", rx=stored))
        assert_array_equal(read_capture(save("h5", rx=stored), iq_axis=axis)[0], y)
    with pytest.raises(InputError, match="iq_axis=0 or iq_axis=1"):
        open_capture(interleave(y[:2]))
    assert_array_equal(read_capture(interleave(y[:2]), antennas=2)[0], y[:2])
    assert_array_equal(read_capture(save(y=y, index=interleave(y)[::-1]))[0], y)


@pytest.mark.parametrize(
    ("part", "scale"),
    [("<i2", 25), ("<i2", 500), ("<i2", 8000), ("i1", 20), (">f4", 1), ("<f8", 1)],
)
def test_other_numbers_read_as_floats_are_refused(tmp_path, save_sigmf, part, scale):
    values = scale * np.random.default_rng(0).normal(size=2**17)
    values[: 2**16] = 0  # the radio starts in silence
    values.astype(part).tofile(tmp_path / "rx.cfile")
    with pytest.raises(InputError, match="sample type as sample_type"):
        open_capture(tmp_path / "rx.cfile")
    with pytest.raises(InputError, match="sample type as core:datatype"):
        open_capture(save_sigmf("rx", values.astype(part).tobytes()))


@pytest.mark.parametrize("scale", [1e-30, 1e-9, 1e8])
def test_floats_of_any_scale_are_read_with_their_nans(tmp_path, noise, read_capture, scale):
    y = noise(1, 4000) * np.float32(scale)
    y[0, :100] = np.nan
    y.tofile(tmp_path / "rx.cfile")
    assert_array_equal(read_capture(tmp_path / "rx.cfile")[0], y)


@pytest.mark.parametrize(
    ("variables", "rate_hz", "carrier_hz", "named"),
    [
        ({"fc": 1.25e6, "freq": 3e7}, None, None, None),
        ({"fc": 3.5e9}, None, 3.5e9, "fc"),
        ({"freq": 2e9, "carrier_hz": 3.5e9, "fs": 1e6}, 1e6, 3.5e9, None),
        ({"rate": 6e6}, 6e6, None, "rate"),
        ({"samp_rate": 2e6, "fs": 1e6}, 2e6, None, "samp_rate"),
    ],
)
def test_a_name_with_other_meanings_is_ignored_or_named(
    save, noise, variables, rate_hz, carrier_hz, named
):
    with ExitStack() as resources:
        capture = Source(save(y=noise(2, 9), **variables), resources).open_capture()
    assert (capture.sample_rate_hz, capture.carrier_hz) == (rate_hz, carrier_hz)
    assert [f" {named} = " in notice for notice in capture.notices] == [True] * bool(named)


def test_the_nearest_sample_rate_is_taken(tmp_path, save, noise, read_capture):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/y"], file["other/sample_rate"] = noise(2, 9), 1e6
        file.attrs["sample_rate"], file["run"].attrs["RATE"], file.attrs["fc"] = 2e6, [5e6], 2.5e9
    capture = read_capture(tmp_path / "a.h5")[1]
    assert (capture.sample_rate_hz, capture.carrier_hz) == (5e6, 2.5e9)
    assert read_capture(save("mat5", y=noise(2, 9), Fs=5e6))[1].sample_rate_hz == 5e6
    assert read_capture(save("mat5", y=noise(2, 9), rate=0.5))[1].sample_rate_hz is None


@pytest.mark.parametrize("file_format", SUFFIXES)
def test_what_is_written_is_read(tmp_path, noise, read_capture, file_format):
    y, path = noise(3, 20), tmp_path / f"air{SUFFIXES[file_format]}"
    pieces = iter([y[:, :2], y[:, 2:3], y[:, :0], torch.from_numpy(y[:, 3:])])
    write_capture(path, pieces, sample_rate_hz=5e6, file_format=file_format)
    samples, capture = read_capture(path)
    assert_array_equal(samples, y)
    assert capture.sample_rate_hz == (None if file_format == "npy" else 5e6)


def test_a_stored_capture_opens_and_a_later_version_is_refused(save, noise, read_capture):
    samples, capture = read_capture(FORMATS / "capture-v1.npz")
    assert_array_equal(samples, np.arange(10).reshape(2, 5) * 1j)
    assert capture.sample_rate_hz == 5e6
    with pytest.raises(InputError, match="version 2"):
        open_capture(save(samples=noise(9, 2), format_version=2))


@pytest.mark.parametrize("kind", ["npz", "npz-stored", "mat5", "mat5-stored"])
def test_a_large_array_is_never_loaded_whole(save, monkeypatch, kind):
    monkeypatch.setattr(mapped, "LOADED_BYTES", 2**16)
    monkeypatch.setattr(mapped, "PIECE_BYTES", 2**14)
    y = np.tile(counts(3, 1001), 40).astype("c8")
    path = save(kind, before=np.ones(3), y=y, after=np.ones(3))
    tracemalloc.start()
    with open_capture(path) as capture:
        for start, samples in capture.pieces(1000):
            assert (samples == y[:, start : start + 1000]).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert start == 40000 and peak < y.nbytes / 3

    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    if kind != "mat5-stored":  # which has no checksum
        with pytest.raises(InputError, match="damaged"), open_capture(path) as capture:
            capture.read(0, 1)
