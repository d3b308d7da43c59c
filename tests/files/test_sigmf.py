import hashlib
import json
import tarfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from maed_unfold.errors import InputError
from maed_unfold.files.captures import Gap, open_capture


def collection(paths, entry=lambda name, digest: {"name": name, "hash": digest}):
    streams = [entry(path.stem, hashlib.sha512(path.read_bytes()).hexdigest()) for path in paths]
    path = paths[0].with_name("all.sigmf-collection")
    path.write_text(json.dumps({"collection": {"core:streams": streams}}))
    return path


def archive(folder, nested=True):
    files = sorted(folder.glob("*.sigmf-*"))
    with tarfile.open(folder / "all.sigmf", "w") as tar:
        for file in files:
            is_recording = nested and file.suffix != ".sigmf-collection"
            tar.add(file, f"./{file.stem}/{file.name}" if is_recording else file.name)
    return folder / "all.sigmf"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_what_the_specification_allows_is_read(noise, save_sigmf, read_capture, encoding):
    y = noise(2, 20)
    path = save_sigmf(
        "a",
        y,
        [{"sample_start": 1000.0, "frequency": 2.5e9}],
        [{"sample_start": 1010, "sample_count": 10}],
        offset=1000,
        num_channels=2.0,
        sample_rate=5e6,
        sha512=hashlib.sha512(y.T.tobytes()).hexdigest().upper(),
        author="Zoë",
    )
    path.write_text(json.dumps(json.loads(path.read_text()), ensure_ascii=False), encoding)
    samples, capture = read_capture(path)
    assert_array_equal(samples, y)
    assert (capture.sample_rate_hz, capture.carrier_hz, capture.notices) == (5e6, 2.5e9, ())


@pytest.mark.parametrize(("offset", "base"), [(0, 0), (500, 500), (500, 0)])
@pytest.mark.parametrize("place", ["beside", "dataset", "archive"])
def test_headers_and_trailers_are_no_samples(noise, save_sigmf, read_capture, offset, base, place):
    y = noise(2, 20)
    content = b"head!" + y.T[:8].tobytes() + b"mid" + y.T[8:].tobytes() + b"the end of it all"
    captures = [{"sample_start": base + n, "header_bytes": size} for n, size in ((0, 5), (8, 3))]
    facts = {"dataset": "other.bin"} if place == "dataset" else {}
    path = save_sigmf(
        "a", content, captures, num_channels=2, trailing_bytes=17, offset=offset, **facts
    )
    if place == "dataset":
        path.with_suffix(".sigmf-data").rename(path.with_name("other.bin"))
    samples, capture = read_capture(archive(path.parent) if place == "archive" else path)
    assert_array_equal(samples, y)
    assert capture.notices == capture.gaps == ()


@pytest.mark.parametrize(
    ("first", "second", "missing"),
    [
        ({"global_index": 2**60}, {"global_index": 2**60 + 17}, 7),
        ({}, {"global_index": 17}, 7),
        ({"global_index": 90}, {"global_index": 100}, 0),
        ({"global_index": 90}, {}, 0),
        ({"global_index": 90}, {"global_index": 0}, None),
        ({"frequency": 1e9}, {"frequency": 2e9}, None),
        ({"datetime": "2026-01-01T00:00:00.001Z"}, {"datetime": "2026-01-01T00:00:00.011Z"}, 0),
        ({"datetime": "2026-01-01T00:00:00.001Z"}, {"datetime": "2026-01-01T00:00:00.031Z"}, None),
        ({"datetime": "2026-01-01T00:00:00Z"}, {"datetime": "2026-01-01T00:00:01Z"}, 0),
    ],
)
def test_gaps_are_found(noise, save_sigmf, first, second, missing):
    captures = [{"sample_start": 0} | first, {"sample_start": 10} | second]
    capture = open_capture(save_sigmf("air", noise(2, 20), captures, sample_rate=1000))
    assert capture.gaps == (() if missing == 0 else (Gap(10, missing),))
    assert ["air.sigmf-meta" in notice for notice in capture.notices] == [True] * (missing != 0)


@pytest.mark.parametrize("seed", range(10))
def test_antennas_that_lose_different_samples_stay_aligned(save_sigmf, read_capture, seed):
    held = np.random.default_rng(seed).random((3, 60)) < 0.85
    paths = []
    for antenna, times in enumerate(map(np.flatnonzero, held)):
        starts = np.flatnonzero(np.diff(times, prepend=-2) > 1).tolist()
        captures = [{"sample_start": n, "global_index": 500 + int(times[n])} for n in starts]
        paths.append(
            save_sigmf(f"rx{antenna}", (times + 1j * antenna).astype("c8")[None], captures)
        )
    samples, capture = read_capture(collection(paths))
    common = np.flatnonzero(held.all(0))
    assert_array_equal(samples, common + 1j * np.arange(3)[:, None])
    jumps = enumerate(np.diff(common) - 1, start=1)
    assert capture.gaps == tuple(Gap(*jump) for jump in jumps if jump[1])
    assert f"up to {held.sum(1).max() - len(common)} samples" in capture.notices[-1]


def test_antennas_that_cannot_be_aligned_are_named(noise, save_sigmf, read_capture):
    y = noise(2, 20)
    first = save_sigmf("a", y[:1], offset=0)
    samples, capture = read_capture([first, save_sigmf("b", y[1:], offset=10**6)])
    assert_array_equal(samples, y)
    assert "do not overlap" in capture.notices[0]
    reset = [{"sample_start": 0}, {"sample_start": 12, "global_index": 0}]
    samples, capture = read_capture([first, save_sigmf("b", y[1:], reset)])
    assert_array_equal(samples, y[:, :12])
    assert "8 samples" in capture.notices[-1] and "b.sigmf-meta cannot" in capture.notices[-1]


def test_a_collection_of_tuples(noise, save_sigmf, read_capture):
    y = noise(3, 20)
    paths = [save_sigmf(f"rx.{n}", y[[n]]) for n in (2, 0, 1)]
    path = collection(paths, lambda name, digest: [name, digest.upper()])
    samples, capture = read_capture(path)
    assert_array_equal(samples, y[[2, 0, 1]])
    assert capture.notices == ()
    paths[1].write_text(paths[1].read_text() + "\n")
    assert "rx.0.sigmf-meta changed" in open_capture(path).notices[0]
    paths[1].unlink()
    with pytest.raises(InputError, match=r"rx\.0\.sigmf-meta, which is not beside it"):
        open_capture(path)


@pytest.mark.parametrize("nested", [False, True])
def test_an_archive_keeps_all_its_recordings(tmp_path, noise, save_sigmf, read_capture, nested):
    y = noise(3, 20)
    paths = [save_sigmf(f"rx{n + 8}", y[[n]]) for n in range(3)]
    assert_array_equal(read_capture(archive(tmp_path, nested))[0], y)
    collection(paths[:0:-1])
    samples, capture = read_capture(archive(tmp_path, nested))
    assert_array_equal(samples, y[[2, 1]])
    assert "rx8 (20 samples)" in capture.notices[0]


def test_an_archive_that_ends_between_two_recordings_is_refused(tmp_path, noise, save_sigmf):
    for name in "abc":
        save_sigmf(name, noise(1, 20))
    with tarfile.open(path := archive(tmp_path)) as tar:
        end = tar.getmember("./c/c.sigmf-data").offset
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(InputError, match="truncated"):
        open_capture(path)


def test_an_archive_of_separate_captures_asks_which(tmp_path, noise, save_sigmf, read_capture):
    save_sigmf("monday", y := noise(2, 20))
    save_sigmf("tuesday", noise(2, 30))
    with pytest.raises(InputError, match="variable=monday or variable=tuesday"):
        open_capture(archive(tmp_path))
    samples, capture = read_capture(archive(tmp_path), variable="monday")
    assert_array_equal(samples, y)
    assert "tuesday (30 samples)" in capture.notices[0]


def test_a_recording_that_ends_early_is_read_with_a_notice(noise, save_sigmf, read_capture):
    y = noise(2, 20)
    captures = [{"sample_start": 0}, {"sample_start": 30, "header_bytes": 64}]
    samples, capture = read_capture(save_sigmf("a", y.T.tobytes()[:-3], captures, num_channels=2))
    assert_array_equal(samples, y[:, :19])
    assert "last 13 bytes" in capture.notices[0] and "11 samples more" in capture.notices[1]


@pytest.mark.parametrize(
    ("facts", "message"),
    [
        ({"datatype": "rf32_le"}, "real-valued"),
        ({"datatype": None}, "core:datatype is null"),
        ({"num_channels": 2.5}, "core:num_channels must be a whole number"),
        ({"sample_rate": "fast"}, "core:sample_rate cannot be"),
        ({"sha512": "0" * 128}, "core:sha512"),
    ],
)
def test_a_wrong_field_is_named(noise, save_sigmf, facts, message):
    with pytest.raises(InputError, match=message):
        open_capture(save_sigmf("a", noise(2, 20), **facts))


def test_intact_files_are_not_called_damaged(tmp_path, noise, save_sigmf):
    path = save_sigmf("a", noise(2, 20))
    path.write_text('{"global": {\n"core:datatype": "cf32_le",}}')
    with pytest.raises(InputError, match=r"not valid JSON.*line 2"):
        open_capture(path)
    path.unlink()
    with pytest.raises(InputError, match=r"lacks its \.sigmf-meta"):
        open_capture(path.with_suffix(".sigmf-data"))
    for name in ("a.sigmf", "a.sigmf.gz"):
        tarfile.open(tmp_path / name, "w:gz").close()
        with pytest.raises(InputError, match="Unpack it"):
            open_capture(tmp_path / name)


def test_the_first_samples_time_is_kept_to_the_nanosecond(noise, save_sigmf, read_capture):
    stamp = {"sample_start": 0, "datetime": "1970-01-02T01:00:00.123456789+01:00"}
    early, late = (
        save_sigmf(f"at{index}", noise(1, 9), [stamp | {"global_index": index}], sample_rate=1e6)
        for index in (100, 103)
    )
    assert read_capture(early)[1].start_ns == 86400_123456789
    assert read_capture([early, late])[1].start_ns == 86400_123459789
    assert read_capture(save_sigmf("bare", noise(1, 9)))[1].start_ns is None
