import itertools

import h5py
import numpy as np
import pytest
import sigmf

from maed_unfold.errors import InputError
from maed_unfold.files.array_file import ArrayFile
from maed_unfold.files.recordings import Recording, find_bits, find_grids, find_pilots

N, B, K = 5, 6, 12


def read(path, antennas=B, **settings):
    with ArrayFile(path) as file:
        recording = Recording(file, antennas=antennas, users=2, slots=K, **settings)
        halves = [(0, 1), (1, recording.blocks)][: recording.blocks]
        return np.concatenate([recording.read(*half).numpy() for half in halves])


def stream(blocks):
    """Lay blocks end to end, as (samples, antennas)."""
    return blocks.swapaxes(1, 2).reshape(-1, blocks.shape[1])


def sigmf_package_save(path, samples, datatype="cf32_le"):
    samples.tofile(path.with_suffix(".sigmf-data"))
    facts = {sigmf.DATATYPE_KEY: datatype, sigmf.NUM_CHANNELS_KEY: samples.shape[1]}
    recording = sigmf.SigMFFile(data_file=path.with_suffix(".sigmf-data"), global_info=facts)
    recording.add_capture(0)
    recording.tofile(path)
    return path


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_the_sizes_settle_the_axes_of_a_stack(save, noise, order):
    blocks = noise(N, B, K)
    np.testing.assert_array_equal(read(save(y=blocks.transpose(order)[:, None])), blocks)


@pytest.mark.parametrize("antennas_first", [False, True])
def test_a_stream_is_cut_from_its_offset(save, any_format, noise, antennas_first):
    blocks = noise(N, B, K)
    samples = np.concatenate([noise(7, B), stream(blocks), noise(K - 1, B)])
    path = save(any_format, y=samples.T if antennas_first else samples)
    np.testing.assert_array_equal(read(path, offset=7), blocks)


def test_one_block_needs_no_block_axis(save, noise):
    block = noise(B, K)
    np.testing.assert_array_equal(read(save("mat5", y=block)), block[None])


def test_equal_lengths_ask_for_the_axis(save, noise):
    blocks = noise(B, B, K)
    path = save(y=blocks.swapaxes(0, 1))
    with pytest.raises(InputError, match=r"6×6×12[\s\S]*antenna_axis=0 or antenna_axis=1"):
        read(path)
    np.testing.assert_array_equal(read(path, antenna_axis=0), blocks)
    with pytest.raises(InputError, match="slot_axis=0 or slot_axis=2"):
        read(save(y=noise(K, B, K)))


def test_the_antennas_are_asked_for_only_where_several_counts_fit(save, noise):
    assert read(save(y=noise(2, B, K)), antennas=None).shape == (2, B, K)
    assert read(save(y=noise(128, N, K)), antennas=None).shape == (N, 128, K)
    with pytest.raises(InputError, match=r"axis=0 \(for 5 antennas\) or antenna_axis=1"):
        read(save(y=noise(N, B, K)), antennas=None)


def test_sizes_that_do_not_fit_are_explained(save, noise):
    with pytest.raises(InputError, match=r"6 antennas by 12 slots.*5×6×13"):
        read(save(y=noise(N, B, K + 1)))
    with pytest.raises(InputError, match="from sample 30 on"):
        read(save(y=noise(40, B)), offset=30)
    with pytest.raises(InputError, match="offset is for a stream"):
        read(save(y=noise(N, B, K)), offset=1)


def test_an_endless_recording_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("y", (2**40, B, K), "c8", chunks=(1, B, K))
    with pytest.raises(InputError, match="past the limit"):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("datatype", "part", "zero", "unit"),
    [
        ("cf32_le", "<f4", 0, 1),
        ("cf64_be", ">f8", 0, 1),
        ("ci16_le", "<i2", 0, 2**15),
        ("ci8", "i1", 0, 2**7),
        ("cu8", "u1", 2**7, 2**7),
    ],
)
def test_sigmf_samples_are_scaled_and_split_into_channels(tmp_path, datatype, part, zero, unit):
    parts = np.random.default_rng(0).integers(-100, 100, (N * K, B, 2))
    path = sigmf_package_save(tmp_path / "air.sigmf-meta", (parts + zero).astype(part), datatype)
    for name in (path, path.with_suffix(".sigmf-data")):
        np.testing.assert_array_equal(stream(read(name, None)), parts @ [1, 1j] / unit)


def test_sigmf_archives_and_collections_are_read(tmp_path, noise):
    blocks = noise(N, B, K)
    np.testing.assert_array_equal(
        read(sigmf_package_save(tmp_path / "a.sigmf", stream(blocks))), blocks
    )
    names = [f"rx{antenna}.sigmf-meta" for antenna in range(B)]
    for antenna, name in enumerate(names):
        sigmf_package_save(tmp_path / name, stream(blocks)[:, [antenna]])
    sigmf.SigMFCollection(names, base_path=tmp_path).tofile(tmp_path / "all")
    np.testing.assert_array_equal(read(tmp_path / "all.sigmf-collection"), blocks)


@pytest.mark.parametrize("kept_bytes", [None, 0, 8 * B * K, 8 * B * K + 3])
def test_missing_or_truncated_sigmf_data_is_named(tmp_path, noise, kept_bytes):
    path = sigmf_package_save(tmp_path / "air.sigmf-meta", noise(N * K, B))
    data = path.with_suffix(".sigmf-data")
    if kept_bytes is None:
        data.unlink()
    else:
        data.write_bytes(data.read_bytes()[:kept_bytes])
    with pytest.raises(InputError, match=r"air.sigmf-meta (lacks|is truncated)"):
        read(path)


def test_pilots_are_found_in_any_order_that_the_sizes_settle(save, noise):
    def find(values, users, slots=None):
        with ArrayFile(save(y=noise(3, 3), pilots=values)) as file:
            return find_pilots(file, None, users, slots).whole()

    square, wide, each = noise(3, 3), noise(3, 4), noise(N, 3, 4)
    np.testing.assert_array_equal(find(square, 3), [square])
    np.testing.assert_array_equal(find(wide.T, 3), [wide])
    np.testing.assert_array_equal(find(np.array([[1, 1], [1, -1]]), 2), [[[1, 1], [1, -1]]])
    np.testing.assert_array_equal(find(wide[:1], 1), [wide[:1]])
    np.testing.assert_array_equal(find(each, 3), each)
    np.testing.assert_array_equal(find(each.transpose(1, 2, 0), 3, 4), each)
    with pytest.raises(InputError, match="do not settle"):
        find(each.transpose(1, 2, 0), 3)


def test_bits_are_found_block_first_block_last_or_flat(save):
    bits = np.random.default_rng(0).integers(0, 2, (N, 4, 7, 4)).astype(bool)
    for stored in (bits, bits.transpose(1, 2, 3, 0), bits.reshape(N, 4, 28)):
        with ArrayFile(save("mat73", sent=stored)) as file:
            found = find_bits(file, None, (4, 7, 4)).whole()
        np.testing.assert_array_equal(found.reshape(bits.shape), bits)


def cut(source, **settings):
    with ArrayFile(source) as file:
        recording = Recording(file, antennas=B, users=2, slots=K, **settings)
        return recording.read(0, recording.blocks).numpy(), " ".join(recording.notices)


@pytest.mark.parametrize(
    ("at", "lost", "kept"),
    [(K + 5, 4, [0, 2, 3, 4]), (K, 7, [0, 2, 3, 4]), (K - 1, K + 2, [3, 4]), (-2, 3, [1, 2, 3, 4])],
)
def test_blocks_that_a_gap_hits_are_left_out(noise, save_sigmf, at, lost, kept):
    blocks, at = noise(N, B, K), at + 3
    samples = np.delete(np.vstack([noise(3, B), stream(blocks)]), range(at, at + lost), 0)
    captures = [{"sample_start": 0}, {"sample_start": at, "global_index": at + lost}]
    found, notices = cut(path := save_sigmf("air", samples.T, captures), offset=3)
    with ArrayFile(path) as file:
        assert Recording(file, antennas=B, users=2, slots=K, offset=3).numbers.tolist() == kept
    assert f"The first is block {min({*range(N)} - {*kept})}." in notices
    np.testing.assert_array_equal(found, blocks[kept])
    assert f"{lost} samples were lost" in notices and f"hits ({N - len(kept)}," in notices


def test_bursts_of_whole_blocks_are_read_end_to_end(noise, save_sigmf):
    blocks = noise(N, B, K)
    captures = [{"sample_start": n * K, "global_index": 1001 * n} for n in range(N)]
    found, notices = cut(save_sigmf("air", stream(blocks).T, captures))
    np.testing.assert_array_equal(found, blocks)
    assert "bursts" in notices


def test_blocks_from_one_file_for_each_antenna(tmp_path, noise):
    blocks = noise(N, B, K)
    for antenna, samples in enumerate(stream(blocks).T):
        samples.tofile(tmp_path / f"rx{antenna}.fc32")
    np.testing.assert_array_equal(cut(tmp_path / "rx?.fc32")[0], blocks)
    with pytest.raises(InputError, match=r"one antenna.*pattern.*collection"):
        cut(tmp_path / "rx0.fc32")


def test_a_stack_of_interleaved_integers(save):
    parts = np.random.default_rng(0).integers(-999, 999, (N, B, 2 * K), "i2")
    found, notices = cut(save("h5", **{"Data/Uplink": parts}))
    np.testing.assert_array_equal(found, parts[..., ::2] + 1j * parts[..., 1::2])
    assert "interleaved" in notices


def test_grids_are_found_in_the_documented_order_or_as_the_sizes_settle(save, noise):
    def find(kind, values, subcarriers=7):
        with ArrayFile(save(kind, rx=values, pilots=noise(2, 4, subcarriers))) as file:
            return find_grids(file, 4, subcarriers).whole()

    y, square = noise(3, 3, 4, 7), noise(4, 4, 4, 4)
    np.testing.assert_array_equal(find("npz", y[:, None]), y)
    np.testing.assert_array_equal(find("npz", square, 4), square)
    np.testing.assert_array_equal(find("mat5", y.T), y)
    np.testing.assert_array_equal(find("npz", y[0].T), y[:1])
    with pytest.raises(InputError, match="antenna_axis=2 or antenna_axis=3"):
        find("npz", y.T)


def test_one_antennas_grids_are_not_taken_for_one_grid_of_many(save, noise):
    def find(kind, values, **options):
        with ArrayFile(save(kind, rx=values)) as file:
            return find_grids(file, 4, 7, **options).whole()

    y = noise(5, 1, 4, 7)
    for kind, stored in (("npz", y), ("npz", y[:, None]), ("mat5", y), ("mat73", y.T)):
        np.testing.assert_array_equal(find(kind, stored), y)
    np.testing.assert_array_equal(find("npz", y[:1]), y[:1])
    np.testing.assert_array_equal(find("npz", y, antenna_axis=1), y)
    for options in ({"antennas": 5}, {"antenna_axis": 0}):
        np.testing.assert_array_equal(find("npz", y, **options), y.swapaxes(0, 1))
