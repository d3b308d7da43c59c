"""The conformance tests' channels, and throughput with retransmissions."""

import numpy as np
import pytest
import torch
from scipy.special import j0

import maed_unfold as mu
from maed_unfold.randomness import Rng


@pytest.mark.parametrize(
    ("model", "spread_ns"), [("TDLA30", 30), ("TDLB100", 100), ("TDLC300", 300)]
)
def test_a_model_has_its_delay_spread_unit_power_and_jakes_spectrum(model, spread_ns):
    paths, _ = mu.TDL(f"{model}-400").draw(2000, 2, 1, 0, Rng(0))
    powers, delays = paths.gains.abs().square().sum(-1).mean((0, 1, 2)), 1e9 * paths.delays_s[0, 0]
    spread = ((powers * delays**2).sum() - (powers * delays).sum() ** 2).sqrt()
    assert powers.sum() == pytest.approx(1, abs=0.02) and spread == pytest.approx(spread_ns, 0.03)
    h = paths.response(torch.tensor([0, 5e-4]), torch.zeros(1))[:, 0, :, :, 0]
    assert (h[..., 0] * h[..., 1].conj()).mean().real == pytest.approx(j0(0.4 * np.pi), abs=0.05)
    assert (h[:, 0] * h[:, 1].conj()).mean().abs() < 0.06


def test_the_link_keeps_its_fades():
    link = mu.GridLink(mu.make_grid("dmrs", 1, subcarriers=12), 1, channel=mu.TDL("TDLA30-10"))
    powers = link.draw(400, 10).channel.abs().square().mean((1, 2, 3, 4))
    assert powers.mean() == pytest.approx(1, abs=0.2) and powers.std() > 0.7
    with pytest.raises(mu.InputError, match="TDLC300-100"):
        mu.TDL("TDLC300")


def test_a_block_that_needs_two_slots_gives_half_the_throughput():
    pytest.importorskip("sionna.phy.nr")
    configs, flat = mu.nr.reference_configs(1, 9, 4), mu.Multipath(clusters=1, max_speed=0)
    link = mu.PUSCHLink(configs, 1, channel=flat, transmissions=4)
    snrs = [-20, 1.2, 10]
    results = mu.evaluate({"genie": mu.GenieLMMSE()}, link, snrs, max_blocks=2, progress=False)
    rates = [row["bler"] for row in results.rows]
    assert rates == [1, 0.5, 0]
