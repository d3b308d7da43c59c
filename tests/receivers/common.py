"""The receivers that the tests run over, and what those tests share."""

import dataclasses

import torch

import maed_unfold as mu

BLIND = [mu.MAED, mu.SOMAED, mu.WMAED]
BASELINES = [mu.LMMSE, mu.JLLMMSE, mu.POS, mu.GeniePOS, mu.JLSIMO, mu.KnownData]
ALL = BLIND + BASELINES

# No two sizes are equal, so that no mixed-up axis goes unnoticed.
SMALL = {"antennas": 36, "users": 6, "pilot_slots": 16, "data_slots": 40}


def make_link(name="qpsk", kind="barrage", energy_db=30, jammer=None, **settings):
    strength = {} if kind == "none" else {"energy_db": energy_db}
    return mu.Link(name, jammer=mu.make_jammer(kind, **strength, **(jammer or {})), **settings)


def detect(kind, blocks):
    """Run an untrained receiver of class `kind` on simulated blocks."""
    name = {2: "qpsk", 4: "16qam", 6: "64qam"}[blocks.bits.shape[-1]]
    return kind(name).requires_grad_(False).detect_blocks(blocks)


def ber(kind, blocks):
    return (detect(kind, blocks).bits != blocks.bits).float().mean().item()


def fields(found):
    return {name: value for name, value in vars(found).items() if value is not None}


def times(blocks, factor):
    """The same blocks, as a front end with the complex gain `factor` would record them."""
    linear = ("y", "channel", "jammer_channel", "noise", "jammerless", "silent")
    return dataclasses.replace(
        blocks,
        noise_variance=abs(factor) ** 2 * blocks.noise_variance,
        **{name: factor * getattr(blocks, name) for name in linear},
    )


def select(blocks, index):
    """Index the blocks of a draw with public pilots."""
    chosen = {name: value[index] for name, value in vars(blocks).items() if name != "pilots"}
    return dataclasses.replace(blocks, **chosen)


def assert_same(found, expected, tolerance=1e-6):
    torch.testing.assert_close(fields(found), fields(expected), rtol=tolerance, atol=tolerance)
