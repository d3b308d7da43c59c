"""The benchmark measures what it says it does. Its times are never asserted."""

import json

import pytest
import torch

import maed_unfold as mu
from maed_unfold.benchmark import decoder, g_maed, search, slots
from maed_unfold.benchmark.bench import Bench, find_waterfall
from maed_unfold.benchmark.meters import Workload, arithmetic, tensor_memory, time_in_turns
from maed_unfold.benchmark.references import as_written, sionna_detectors
from maed_unfold.benchmark.run import PARTS, choose_parts

OFF = "sionna=false"
SIZES = {"antennas": 32, "users": 4, "data_slots": 24}


def draw(blocks):
    jammer = mu.make_jammer("barrage", energy_db=30)
    return mu.Link("16qam", jammer=jammer, **SIZES).draw(blocks, 20)


def test_the_algorithm_as_written_is_so_maed():
    blocks, receiver = draw(3), mu.SOMAED("16qam").requires_grad_(False)
    expected = receiver(blocks.y, blocks.pilots).bits
    assert torch.equal(as_written(receiver, blocks.y, blocks.pilots), expected)


def test_sionnas_detectors_really_detect():
    pytest.importorskip("sionna.phy")
    blocks = draw(2)
    for name, detect in sionna_detectors(blocks).items():
        assert torch.equal(detect().transpose(1, 2) > 0, blocks.bits == 1), name


def test_workloads_take_turns_after_a_warm_up():
    calls = []
    workloads = [Workload(name, 1, lambda name=name: calls.append(name)) for name in "ab"]
    seconds = time_in_turns(workloads, range(2), torch.device("cpu"))
    assert "".join(calls) == "ababab"
    assert [len(values) for values in seconds.values()] == [2, 2]


def test_the_gauge_counts_new_tensors_and_not_views_or_inputs():
    given = torch.zeros(1000)

    def run():
        large = given.repeat(3)
        return large[:1000].add_(given).clone()

    assert tensor_memory(run) == (16000, 4000)


@pytest.mark.parametrize("kind", [mu.MAED, mu.SOMAED, mu.WMAED])
def test_working_memory_does_not_grow_with_the_blocks(kind, monkeypatch):
    monkeypatch.setattr("maed_unfold.receivers.base._CPU_PIECE_SAMPLES", 2**14)
    blocks, receiver = draw(1), kind("16qam", layers=2).requires_grad_(False)

    def working(count):
        y = blocks.y.expand(count, -1, -1)
        peak, returned = tensor_memory(lambda: receiver(y, blocks.pilots))
        return peak - returned

    assert working(150) < 1.1 * working(50)


def test_the_command_prints_and_stores_its_tables(cli, tmp_path, capsys):
    sizes = [f"link.{key}={value}" for key, value in SIZES.items()]
    cli("benchmark", *sizes, "blocks=2", "repeats=2", "parts=[flat,flat_growth]", "out=run", OFF)
    stored = json.loads((tmp_path / "run/benchmark.json").read_text())
    printed = capsys.readouterr().out
    for name in ("floor F", "MAED", "SO-MAED, one block", "W-MAED training step", "simulator"):
        assert len(stored["seconds_a_block"][name]) == 2 and name in printed
    results = {row["case"]: row["result_bytes"] for row in stored["growth"]}
    assert results["10× blocks"] == 10 * results["plain"]
    assert stored["format_version"] == 1 and (tmp_path / "run/benchmark.md").read_text() in printed
    with pytest.raises(mu.InputError, match="seed was 0"):
        cli("benchmark", *sizes, "seed=1", "out=run")
    assert json.loads((tmp_path / "run/benchmark.json").read_text()) == stored


def small_bench(with_sionna=True):
    if with_sionna:
        pytest.importorskip("sionna.phy")
    cpu = torch.device("cpu")
    return Bench(SIZES, 1, 1, 1, with_sionna, 0, cpu, resource_blocks=4, channel=mu.Multipath())


def test_the_keys_choose_the_parts():
    def chosen(named=None, sionna=False, speed=True, growth=True):
        return choose_parts(small_bench(sionna), named, speed=speed, growth=growth)

    assert chosen() == ["flat", "search", "flat_growth"]
    assert chosen(speed=False) == ["flat_growth"] and chosen("search,flat") == ["search", "flat"]
    with pytest.raises(mu.InputError, match="Did you mean 'search'"):
        chosen("serach")
    assert set(PARTS) - set(chosen(sionna=True)) == {"decoder_loss"}
    with pytest.raises(mu.InputError, match="needs Sionna"):
        chosen(["slot"])


@pytest.mark.parametrize("start", [-3, 4])
def test_a_waterfall_is_found_from_either_side(start):
    def failed(snr_db):
        return torch.arange(10_000) < 1000 * 10 ** (0.7 - snr_db)

    assert find_waterfall(failed, start, 0.5).snr_db == pytest.approx(0.7, abs=0.01)


def test_timed_slots_decode_or_fail_as_their_rows_say():
    counts = slots.speed(small_bench()).counts["slots"]
    assert [case["passed"] for case in counts.values()][1:] == [4, 4, 0]


def test_the_decoders_are_compared_on_the_same_codewords(monkeypatch):
    monkeypatch.setattr(decoder, "CODES", ((96, 128),))
    (timed,) = decoder.speed(small_bench()).counts["decoder"].values()
    assert timed["failures"] < 0.1 * timed["blocks"]
    (found,) = decoder.loss(small_bench()).counts["decoder_loss"].values()
    assert -0.5 < found["ours"]["snr_db"] - found["sionna"]["snr_db"] < 0.15


def test_the_timed_search_finds_its_frames(monkeypatch):
    monkeypatch.setattr(search, "_LONG_GAP", 2**15)
    monkeypatch.setattr(search, "_SAMPLES_A_SLOT", 1)
    for case in search.speed(small_bench(False)).counts["search"].values():
        assert case["found"] == case["sent"]


def test_the_count_of_arithmetic_is_that_of_the_formula():
    a, b = torch.ones(3, 4, 5, dtype=torch.complex64), torch.ones(3, 5, 2, dtype=torch.complex64)
    assert arithmetic(lambda: (a @ b).real * 2) == 8 * 3 * 4 * 5 * 2 + 3 * 4 * 2
    counted = g_maed.speed(small_bench()).counts["g_maed"]["operations"]
    assert 0 < counted["a reference slot, no jammer"] < counted["a reference slot, data jammer"]
