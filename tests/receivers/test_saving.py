"""Receivers leave the process whole: as checkpoints, and as exported programs."""

import pytest
import torch

import maed_unfold as mu
from maed_unfold.fingerprints import fingerprint

FLAT = ("LMMSE", "JLLMMSE", "POS", "GeniePOS", "JLSIMO", "KnownData")


@pytest.mark.parametrize(
    "build",
    [
        *(lambda name=name: getattr(mu, name)("64qam") for name in FLAT),
        lambda: mu.MAED("qpsk", 7),
        lambda: mu.SOMAED("qpsk", 3),
        lambda: mu.WMAED("64qam", 3, directions=2, restarts=0, beamspace=False),
        lambda: mu.GMAED(3, directions=1, keep_channel=True, without=["offsets", "step"]),
        lambda: mu.IRC("loaded", 0.5),
        mu.LSLMMSE,
        mu.GenieLMMSE,
    ],
)
def test_a_saved_receiver_loads_with_its_arguments_and_weights(build, tmp_path):
    receiver = build().requires_grad_(False).eval()
    for weight in receiver.parameters():
        weight += 0.1
    mu.save(receiver, tmp_path / "saved.ckpt")
    assert fingerprint(mu.load(tmp_path / "saved.ckpt")) == fingerprint(receiver)


def test_a_class_of_ones_own_is_given_and_never_imported(tmp_path):
    class Mine(mu.SOMAED):
        pass

    receiver = Mine("qpsk", 2).requires_grad_(False)
    receiver.alpha += 0.3
    mu.save(torch.compile(receiver, backend="eager"), tmp_path / "mine.ckpt")
    with pytest.raises(mu.InputError, match="Build it yourself"):
        mu.load(tmp_path / "mine.ckpt")
    assert torch.equal(mu.load(tmp_path / "mine.ckpt", Mine("qpsk", 2)).alpha, receiver.alpha)


@pytest.mark.usefixtures("unchecked_shapes")
@pytest.mark.parametrize(("kind", "settings"), [(mu.SOMAED, {}), (mu.WMAED, {"restarts": 0})])
def test_an_exported_program_gives_the_same_llrs_on_other_blocks(kind, settings):
    class Llrs(torch.nn.Module):
        def forward(self, y, pilots):
            return self.detector(y, pilots).llrs

    model = Llrs()
    model.detector = kind("qpsk", 2, **settings).requires_grad_(False).eval()
    link = mu.Link(
        "qpsk", antennas=8, users=2, data_slots=16, jammer=mu.make_jammer("barrage", power_db=10)
    )
    first, other = (link.draw(2, 10, seed=seed, dtype=torch.complex128) for seed in (0, 1))
    program = torch.export.export(model, (first.y, first.pilots)).module()
    torch.testing.assert_close(program(other.y, other.pilots), model(other.y, other.pilots))
