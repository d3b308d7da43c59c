"""What `detect` says of an interferer, on random cases. MAED_UNFOLD_CASES sets how many."""

import os
import random
from collections import Counter

import numpy as np
import pytest
import torch

import maed_unfold as mu
from maed_unfold.recordings.ofdm.grid_examiner import observe
from maed_unfold.recordings.ofdm.received import Received
from maed_unfold.recordings.reporting.interferer import KINDS, Extras

CASES = int(os.environ.get("MAED_UNFOLD_CASES", 4))
NAMES = {
    "none": "none",
    "tone": "tone",
    "sweep": "sweep",
    "sparse": "pulsed",
    "barrage": "wideband",
    "neighbour": "another cell",
}


def detect(frames, **options):
    return mu.detect(frames.y, frames.grid, progress=False, warn=False, **options)


@pytest.mark.parametrize("kind", NAMES)
def test_the_kind_is_named(kind):
    said, receiver = Counter(), mu.load("g-maed")
    for seed in range(CASES):
        rng = random.Random(f"{kind} {seed}")
        late = kind != "neighbour" and rng.random() < 0.5
        jammer = mu.make_grid_jammer(kind, power_db=rng.uniform(10, 40), asynchronous=late)
        grid = mu.make_grid("dmrs", rng.choice([1, 2]), subcarriers=rng.choice([72, 96, 144]))
        channel = mu.Multipath(delay_spread_ns=rng.choice([30, 100, 300]))
        link = mu.GridLink(grid, rng.choice([4, 8]), jammer=jammer, channel=channel)
        y = link.draw(1, rng.uniform(8, 25), seed).y
        seen, _ = observe(Received(y), y, receiver(y, grid), grid, Extras())
        said[KINDS[seen["interferer"][0]]] += 1
    print(kind, dict(said))
    assert said[NAMES[kind]] >= 0.75 * CASES, said


class FromOneSide(mu.Multipath):
    def draw(self, frames, antennas, users, jammer_antennas, rng):
        beam = torch.exp(1j * torch.pi * np.sin(np.radians(25)) * torch.arange(antennas))
        gains, zero = (
            beam.view(1, 1, -1, 1, 1).expand(frames, 1, -1, 1, 1),
            torch.zeros(frames, 1, 1),
        )
        to_users, _ = super().draw(frames, antennas, users, 0, rng)
        return to_users, mu.Paths(gains, zero, zero[..., None])


def test_its_direction_and_band_are_found_and_it_is_removed():
    grid, jammer = mu.make_grid("dmrs", 2, subcarriers=96), mu.make_grid_jammer("partial_band")
    frames = mu.GridLink(grid, 8, jammer=jammer, channel=FromOneSide()).draw(3, 20)
    found = detect(frames, array=0.5, cleaned=True)
    assert (found.jammer_direction_deg - 25).abs().max() < 1
    for band, hit in zip(
        found.jammer_band_hz, frames.jammer_channel.abs().sum((1, 2, 3)), strict=True
    ):
        edges = grid.frequencies_hz[hit > 0][[0, -1]]
        assert (band - edges).abs().max() < 4 * grid.spacing_hz
    users = (frames.channel * frames.symbols[:, None]).sum(2)
    assert (found.cleaned - users).abs().square().mean() < 0.1 * users.abs().square().mean()
    with pytest.raises(mu.InputError, match="8 antennas' places"):
        detect(frames, array=[0, 0.5])
