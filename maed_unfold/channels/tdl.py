"""The tapped delay lines (TDL) of the base stations' conformance tests (TS 38.104, Annex G)."""

import re
from collections.abc import Sequence

import torch

from maed_unfold.channels.multipath import GridChannel
from maed_unfold.channels.paths import Paths, phasor
from maed_unfold.errors import InputError
from maed_unfold.randomness import Rng

# Each tap's delay in ns and power in dB.
PROFILES = {
    "TDLA30": (
        (0, 10, 15, 20, 25, 50, 65, 75, 105, 135, 150, 290),
        (-15.5, 0, -5.1, -5.1, -9.6, -8.2, -13.1, -11.5, -11, -16.2, -16.6, -26.2),
    ),
    "TDLB100": (
        (0, 10, 20, 30, 35, 45, 55, 120, 170, 245, 330, 480),
        (0, -2.2, -0.6, -0.6, -0.3, -1.2, -5.9, -2.2, -0.8, -6.3, -7.5, -7.1),
    ),
    "TDLC300": (
        (0, 65, 70, 190, 195, 200, 240, 325, 520, 1045, 1510, 2595),
        (-6.9, 0, -7.7, -2.5, -2.4, -9.9, -8, -6.6, -7.1, -13, -14.2, -16),
    ),
}
_RAYS = 16  # in each tap, from all around the user, which gives Jakes' spectrum on average


class TDL(GridChannel):
    """Rayleigh taps that fade independently at each antenna. It needs no extra.

    Its power is one on average over all frames, and not in each: a frame may be in a deep fade.

    Args:
        model: `TDLA30`, `TDLB100` or `TDLC300` with the greatest Doppler shift in Hz, as in
            `TDLC300-100`. The streams take several in turn, and the jammer takes the first.
        random_speed: Whether that shift is drawn for each frame, uniformly up to the model's.
    """

    normalised = False

    def __init__(
        self, model: str | Sequence[str] = "TDLC300-100", *, random_speed: bool = False
    ) -> None:
        models = list(model) if isinstance(model, list | tuple) else [model]
        parsed = [re.fullmatch(rf"({'|'.join(PROFILES)})-(\d{{1,5}})", str(m)) for m in models]
        if not parsed or not all(parsed):
            raise InputError(
                f"model must be one of {', '.join(PROFILES)} with a Doppler shift in Hz, as in "
                f"TDLC300-100, not {model!r}."
            )
        self.models = [(each[1], int(each[2])) for each in parsed if each]
        self.random_speed = bool(random_speed)

    def draw(
        self, frames: int, antennas: int, users: int, jammer_antennas: int, rng: Rng
    ) -> tuple[Paths, Paths]:
        return (
            self._draw(frames, antennas, torch.arange(users) % len(self.models), rng.fork("users")),
            self._draw(frames, antennas, torch.zeros(jammer_antennas).long(), rng.fork("jammer")),
        )

    def _draw(self, frames: int, antennas: int, which: torch.Tensor, rng: Rng) -> Paths:
        real = rng.dtype.to_real()
        table = torch.tensor([PROFILES[name] for name, _ in self.models], dtype=real)
        delays_ns, powers_db = table[which].to(rng.device).unbind(1)
        most_hz = torch.tensor([hz for _, hz in self.models], dtype=real)[which].to(rng.device)
        powers = 10 ** (powers_db / 10)
        amplitudes = (powers / powers.sum(1, keepdim=True) / _RAYS).sqrt()
        rays = (frames, *powers.shape, _RAYS)
        gains = rng.complex_normal(*rays[:2], antennas, *rays[2:]) * amplitudes[:, None, :, None]
        dopplers_hz = most_hz[:, None, None] * phasor(rng.uniform(*rays)).real
        if self.random_speed:
            dopplers_hz = dopplers_hz * rng.uniform(*rays[:2], 1, 1)
        return Paths(gains, 1e-9 * delays_ns.expand(rays[:3]), dopplers_hz)
