"""Learned jammers: what an attack finds, what binds it, and training against it."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import maed_unfold as mu
from maed_unfold.link.learned import Strategy, within_budget
from maed_unfold.training.attack_searches import by_evolution, by_gradients
from maed_unfold.training.victim import Victim


def flat(energy_db=10, **jammer):
    jammer = mu.make_jammer("barrage", energy_db=energy_db, **jammer)
    return mu.Link("qpsk", antennas=16, users=4, data_slots=28, jammer=jammer)


def on_grid(**jammer):
    jammer = mu.make_grid_jammer("barrage", power_db=10, **jammer)
    return mu.GridLink(mu.make_grid("dmrs", 1, subcarriers=24), 4, jammer=jammer)


def attack(receiver, link, **options):
    options = {"snr_db": 10, "starts": 1, "steps": 30, "blocks": 32} | options
    return mu.attack(receiver, link, progress=False, **options)


def ber(receiver, link, jammer):
    batch = link.with_jammer(jammer).draw(200, 10, seed=5)
    return float(
        batch.mean_over_data((receiver.detect_batch(batch).bits != batch.bits) * 1.0).mean()
    )


def sent(link, jammer):
    batch = link.with_jammer(jammer).draw(32, 10)
    return batch.scene.elements if link.is_grid else batch.jammer_signal


def from_noise(search, receiver, link, knows="layout"):
    """One search alone, without the classic jammers that `attack` tries as well."""
    victim = Victim(receiver, link, 10, 32, 0, torch.device("cpu"))
    *_, found = search(victim, Strategy.for_link(link, knows), 32, 0, lambda rate: None)
    return within_budget(found, link)


def test_from_noise_it_learns_to_avoid_the_pilots_of_mmse_irc():
    grid, jammer = mu.make_grid("dmrs", 2, subcarriers=24), on_grid().jammer
    link = mu.GridLink(grid, 8, jammer=jammer)
    power = sent(link, from_noise(by_evolution, mu.IRC(), link)).abs().square().mean((0, 1))
    data = link.grid.data[0]
    assert power[~data].mean() < 0.3 * power[data].mean()


def test_from_noise_it_learns_to_avoid_the_pilots_of_pos():
    link = flat()
    power = sent(link, from_noise(by_gradients, mu.POS("qpsk"), link)).abs().square().mean((0, 1))
    assert power[:4].mean() < 0.3 * power[4:].mean()


def test_from_noise_it_learns_to_copy_pilots_that_it_is_told():
    link, receiver = flat(0), mu.load("so-maed-qpsk")
    told = from_noise(by_gradients, receiver, link, "pilots")
    assert told.strategy.parts()["copy_pilots"].norm() > 1
    assert ber(receiver, link, told) > 2 * ber(receiver, link, link.jammer)
    assert told.as_settings()["jammer.knows"] == "pilots"


@pytest.mark.parametrize("receiver", [mu.POS, mu.LMMSE, mu.MAED])
def test_it_is_as_harmful_as_each_hand_made_jammer_of_its_energy(receiver):
    link, receiver = flat(), receiver("qpsk")
    kinds = ("barrage", "pilot", "data", "sparse")
    worst = max(ber(receiver, link, mu.make_jammer(kind, energy_db=10)) for kind in kinds)
    assert ber(receiver, link, attack(receiver, link, steps=8, starts=2)) > 0.9 * worst


@pytest.mark.parametrize("make", [flat, on_grid])
@pytest.mark.parametrize("knows", ["layout", "everything"])
def test_no_weights_exceed_the_energy_or_the_peak(make, knows):
    def powers(**limits):
        link = make(antennas=2, **limits)
        noise = Strategy.for_link(link, knows)
        weights = 2 * torch.randn(noise.weights.shape, generator=torch.Generator().manual_seed(0))
        wild = sent(link, within_budget(Strategy(noise.sizes, knows, weights), link))
        return wild.abs().square(), sent(link, link.jammer).abs().square().mean()

    free, usual = powers()
    assert 0.9 * usual < free.mean() < 1.1 * usual
    assert powers(peak_db=3)[0].mean(1).max() < 2.3 * usual < free.mean(1).max()


def test_a_jammer_that_knows_the_layout_reads_no_data():
    link = on_grid()
    link = link.with_jammer(attack(mu.IRC(), link, steps=2))
    zeros = torch.zeros(2, *link.grid.bit_mask.shape)
    assert torch.equal(link.draw(2, 9).scene.elements, link.draw(2, 9, bits=zeros).scene.elements)


def test_it_is_stored_drawn_logged_and_goes_on_where_it_ended(tmp_path):
    link, options = flat(), {"starts": 2, "steps": 4, "out": tmp_path}
    jammer = attack(mu.POS("qpsk"), link, **options)
    assert (tmp_path / "jammer.png").exists() and list(tmp_path.glob("events.*"))
    assert json.loads((tmp_path / "jammer.json").read_text())["format_version"] == 1
    again = attack(mu.POS("qpsk"), link, **options)
    for same in (mu.load_jammer(tmp_path), again, attack(mu.POS("qpsk"), link, starts=2, steps=4)):
        assert torch.equal(sent(link, same), sent(link, jammer))
    with pytest.raises(mu.InputError, match="holds another attack"):
        attack(mu.LMMSE("qpsk"), link, **options)
    with pytest.raises(mu.InputError, match="Attack this link instead"):
        mu.Link("qpsk", jammer=jammer).draw(1, 0)


def test_a_decoder_in_the_loop_and_sionnas_receiver_can_be_attacked():
    pytest.importorskip("sionna.phy.nr")
    from maed_unfold.evaluation.sionna_receiver import SionnaReceiver

    configs = mu.nr.reference_configs(1, 4, 2)
    link = mu.PUSCHLink(configs, 2, jammer=mu.make_grid_jammer("barrage", power_db=10))
    for receiver in (mu.nr.PUSCHReceiver(configs, mu.IRC()), SionnaReceiver()):
        assert attack(receiver, link, steps=0, blocks=2).found_by["harm"] > 0.01
        with pytest.raises(mu.InputError, match="no gradient"):
            attack(receiver, link, gradients=True, blocks=2)


def test_what_a_link_cannot_give_is_refused():
    with pytest.raises(mu.InputError, match="has no jammer"):
        attack(mu.POS("qpsk"), mu.Link("qpsk", jammer=mu.make_jammer("none")))
    with pytest.raises(mu.InputError, match="pilots are secret"):
        attack(
            mu.POS("qpsk"), mu.Link("qpsk", pilots="random", jammer=flat().jammer), knows="pilots"
        )


def test_an_adversary_adds_one_attack_for_each_epoch(tmp_path):
    adversary = mu.Adversary([10, 20], starts=1, steps=1, blocks=2)
    sizes = {"max_epochs": 3, "blocks_per_epoch": 2, "validation_blocks": 2}
    mu.train(
        mu.SOMAED("qpsk", 2), flat(), callbacks=[adversary], out=tmp_path, progress=False, **sizes
    )
    assert len(adversary.found) == 3


def test_the_commands_hand_a_jammer_on_to_evaluate_simulate_and_detect(cli, no_pictures):
    link = ("grid=dmrs", "grid.subcarriers=24", "grid.antennas=4", "grid.streams=1")
    cli("attack", *link, "victim=irc_loaded", "starts=1", "steps=2", "blocks=2", "out=worst")
    learned = ("grid/jammer=learned", "grid.jammer.path=worst")
    cli("evaluate", *link, *learned, "receivers=[irc_loaded]", "budget=tiny", "out=judged")
    assert "jammer.knows" in Path("judged/results.json").read_text()
    cli("simulate", *link, *learned, "blocks=1", "out=jammed")
    cli("simulate", *link, "grid/jammer=none", "blocks=1", "out=clean")
    added = ("jam=learned", "jam.path=worst/jammer.json")
    for name, jam in (("jammed", ()), ("clean", added)):
        cli(
            "detect",
            f"input={name}/capture.npz",
            f"waveform={name}/frame.npz",
            *jam,
            f"out={name}_",
        )
        assert np.load(f"{name}_/detection.npz")["jammed"].all()


def test_a_spoofer_is_reported_and_an_identity_that_it_lacks_defeats_it():
    pytest.importorskip("sionna.phy.nr")
    configs = mu.nr.reference_configs(2, 4, 6)
    found = {}
    for kind in ("spoofing", "blind_spoofing"):
        link = mu.PUSCHLink(configs, 8, jammer=mu.make_grid_jammer(kind, power_db=20))
        found[kind] = mu.nr.PUSCHReceiver(configs).run(link.draw(2, 12))
        assert found[kind].detection.jammed.all()
    assert found["blind_spoofing"].crc.all()


def test_the_sample_of_version_1_opens_and_jams_its_last_slots():
    jammer = mu.load_jammer(Path(__file__).parents[1] / "files/formats/jammer-v1.json")
    power = sent(flat(), jammer).abs().square().mean((0, 1))
    assert jammer.energy_db == 10 and power[-3:].sum() > 0.99 * power.sum()
