"""The benchmark measures what it says it does. Its times are never asserted."""

import json

import pytest
import torch

import maed_unfold as mu
from maed_unfold.benchmark.meters import Workload, tensor_memory, time_in_turns
from maed_unfold.benchmark.references import as_written, sionna_detectors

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
def test_working_memory_does_not_grow_with_the_blocks(kind):
    blocks, receiver = draw(1), kind("16qam", layers=2).requires_grad_(False)

    def working(count):
        y = blocks.y.expand(count, -1, -1)
        peak, returned = tensor_memory(lambda: receiver(y, blocks.pilots))
        return peak - returned

    assert working(10_000) < 1.1 * working(2_000)


def test_the_command_prints_and_stores_both_tables(cli, tmp_path, capsys):
    sizes = [f"link.{key}={value}" for key, value in SIZES.items()]
    cli("benchmark", *sizes, "blocks=2", "repeats=2", "sionna=false", "out=run")
    stored = json.loads((tmp_path / "run/benchmark.json").read_text())
    printed = capsys.readouterr().out
    for name in ("floor F", "MAED", "SO-MAED, one block", "W-MAED training step", "simulator"):
        assert len(stored["seconds_a_block"][name]) == 2 and name in printed
    results = {row["case"]: row["result_bytes"] for row in stored["growth"]}
    assert results["10× blocks"] == 10 * results["plain"]
    with pytest.raises(mu.InputError, match="seed was 0"):
        cli("benchmark", *sizes, "seed=1", "out=run")
    assert json.loads((tmp_path / "run/benchmark.json").read_text()) == stored
