"""The simulator of OFDM frames: y(t, f) = H(t, f) x(t, f) + jamming + noise.

N counts frames, B antennas, U streams, I the jammer's antennas, T symbols, F subcarriers and
Q bits.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from maed_unfold.channels.multipath import GridChannel, Multipath
from maed_unfold.errors import InputError, check_count
from maed_unfold.fingerprints import describe_object
from maed_unfold.limits import MAX_ANTENNAS
from maed_unfold.link.base import BaseLink, Score, check_dtype, tallied
from maed_unfold.link.flaws import Flaws
from maed_unfold.link.grid_capture import SimulatedCapture, record
from maed_unfold.link.grid_frames import Frames, received
from maed_unfold.link.grid_jammers import GridJammer, NoJammer
from maed_unfold.link.grid_scene import Scene, Side
from maed_unfold.link.jamming import in_db
from maed_unfold.link.levels import ratios
from maed_unfold.phy.grid import Grid, as_tensor
from maed_unfold.phy.waveform import Waveform
from maed_unfold.randomness import Rng, derive_seed
from maed_unfold.receivers.grid_base import GridDetection, GridReceiver

MAX_VALUES = 2**28
MAX_GAP = 2**20
_DUTY_FRAMES = 16  # a built-in jammer's duty is all but the same in each


class GridLink(BaseLink):
    """An OFDM uplink. Each user's channel has unit mean power over each frame.

    The SNR is the weakest active user's, per antenna and data element.

    Args:
        grid: The frames' description. A `Waveform` also fixes the FFT and the prefixes.
        antennas: B.
        channel: By default `Multipath()`.
        jammer: By default none.
        flaws: By default the radios are perfect.

    Attributes:
        waveform: The given one, or else `Waveform.around(grid)`.
    """

    is_grid, unit, coded_count = True, "frame", "transport_block"
    snr_axis = "SNR per user (dB)"
    definitions: ClassVar = {
        "snr": "the weakest user, per antenna and data element",
        "jammer": "its power in the elements that it hits (ρP), over that user's",
    }
    _bases: ClassVar = {
        "grid": Grid,
        "channel": GridChannel,
        "jammer": GridJammer,
        "flaws": Flaws,
    }
    _receiver = GridReceiver

    def __init__(
        self,
        grid: Grid | Waveform,
        antennas: int = 16,
        *,
        channel: GridChannel | None = None,
        jammer: GridJammer | None = None,
        flaws: Flaws | None = None,
    ) -> None:
        self.grid = grid.grid if isinstance(grid, Waveform) else grid
        self.antennas = check_count("antennas", antennas, 1, MAX_ANTENNAS)
        self.channel = Multipath() if channel is None else channel
        self.jammer = NoJammer() if jammer is None else jammer
        self.flaws = Flaws() if flaws is None else flaws
        self._check()
        self.flaws.check(self.antennas, self.streams)
        self.waveform = grid if isinstance(grid, Waveform) else Waveform.around(grid)

    @property
    def bit_mask(self) -> Tensor:
        return self.grid.bit_mask

    @property
    def samples(self) -> int:
        return self.antennas * self.grid.symbols * self.grid.subcarriers

    def draw(
        self,
        count: int,
        snr_db: float | Tensor,
        seed: int = 0,
        *,
        bits: Tensor | None = None,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.complex64,
        jammer_power_db: float | Tensor | None = None,
    ) -> Frames:
        """Simulate frames on the grid, as a receiver that knows their start demodulates them.

        Args:
            count: N.
            snr_db: One number (inf for no noise), or one for each frame.
            seed: With the same seed and count, data, channels and the noise's shape stay the
                same at any SNR, under any jammer and with any flaws.
            bits: (N, U, T, F, Q), in place of random data.
            device: Where to simulate.
            dtype: `torch.complex64` or `torch.complex128`.
            jammer_power_db: One number or one for each frame, in place of the jammer's own.
        """
        count = check_count("count", count)
        check_dtype(dtype)
        _check_size(count, self.antennas * self.grid.data.numel())
        rng = Rng(derive_seed("grid", check_count("seed", seed, 0)), device, dtype)
        grid, waveform = self.grid.to(device, dtype), copy.copy(self.waveform)
        waveform.grid = grid.replaced(times_s=waveform.grid.times_s)
        bits = _data(grid, count, bits, rng.fork("bits"))
        symbols = grid.modulate(bits)

        radios = self.flaws.draw(count, self.antennas, grid.streams, rng.fork("flaws"))
        sizes = (count, self.antennas, grid.streams, self.jammer.antennas)
        to_users, to_jammer = self.channel.draw(*sizes, rng.fork("channel"))
        station = waveform, self.antennas, self.channel.normalised
        users, attacker = Side.scaled(to_users, radios.amplitude, *station), None
        if self.jammer.antennas:
            power_db = self.jammer.power_db if jammer_power_db is None else jammer_power_db
            power = ratios("jammer_power_db", power_db, count, rng)
            amplitude = (power / self.jammer.antennas).sqrt().expand(-1, self.jammer.antennas)
            attacker = Side.scaled(to_jammer, amplitude, *station)
        scene = Scene(waveform, symbols, radios, users, self.jammer, attacker, rng)
        return Frames(
            grid=grid,
            bits=bits,
            symbols=symbols,
            active=radios.active,
            frequency_offset_hz=radios.frequency_offset * grid.spacing_hz,
            scene=scene,
            **received(scene, snr_db),
        )

    def capture(
        self,
        count: int,
        snr_db: float | Tensor,
        seed: int = 0,
        *,
        gap: int | None = None,
        carrier_offset: float | Tensor = 0.0,
        dc_offset_db: float = -math.inf,
        dc_seed: int | None = None,
        **options: Any,
    ) -> SimulatedCapture:
        """Simulate the samples that a radio records of some frames, with gaps between them.

        Each frame has its own channels and radios, which change halfway through the gaps.

        Args:
            count: N.
            snr_db: As for `draw`. The noise is white, so it also fills the guard bands.
            seed: As for `draw`.
            gap: The most samples between two frames. Before and after each frame come a quarter
                to a half of them. By default a frame's length.
            carrier_offset: The station's own frequency offset in subcarrier spacings, which shifts
                all that it hears: one number, or one for each frame.
            dc_offset_db: The power of a constant in each antenna's samples, over the weakest
                user's in one element.
            dc_seed: Decides that constant's phases in place of `seed`, for captures to be joined.
            options: The other arguments of `draw`.
        """
        length, size = self.waveform.length, self.waveform.fft_size
        half = check_count("gap", length if gap is None else gap, 0, MAX_GAP) // 2
        # Each path's echo is held on the way, and a model has up to about 32.
        _check_size(
            check_count("count", count), (self.antennas + 32) * (length + 2 * (half + size))
        )
        frames = self.draw(count, snr_db, seed, **options)
        return record(frames, half, carrier_offset, dc_offset_db, dc_seed)

    def draw_at(self, count: int, snrs: Sequence[float], **options: Any) -> Iterator[Any]:
        yield (frames := self.draw(count, snrs[0], **options))
        yield from map(frames.at_snr, snrs[1:])

    def with_energy(self, energy_db: float) -> Self:
        kept: Any = {name: getattr(self.jammer, name) for name in ("antennas", "asynchronous")}
        return self.with_jammer(GridJammer(power_db=energy_db, **kept))

    def jammer_energy_db(self) -> float:
        if not self.jammer.antennas:
            return -math.inf
        duties = [self.draw(1, 0, seed).scene.duty for seed in range(_DUTY_FRAMES)]
        return self.jammer.power_db + in_db(float(torch.cat(duties).mean()))

    def settings(self) -> dict[str, Any]:
        return {
            **self.jammer.as_settings(),
            **describe_object("channel", self.channel),
            **describe_object("flaws", self.flaws),
            **describe_object("grid", self.grid),
            "link.antennas": self.antennas,
            "link.users": self.streams,
        }

    def title(self, channel: str, given: str | None) -> str:
        return given or (
            f"{self.antennas} antennas, {self.streams} streams, {self.grid.subcarriers} "
            f"subcarriers, {channel} channel"
        )

    def has_equal_loads(self) -> bool:
        sizes = self.bit_mask.flatten(1).sum(1).tolist()
        return len({*sizes}) == len({each.name for each in self.grid.constellations}) == 1

    def score(
        self, found: GridDetection, batch: Frames, failed: Tensor | None = None
    ) -> dict[str, Score]:
        wrong = (found.bits != batch.bits).flatten(2).sum(-1)
        sizes = self.bit_mask.flatten(1).sum(1).tolist()
        return self.score_users(wrong, sizes, failed, batch.active, found)

    def score_users(
        self,
        wrong: Tensor,
        sizes: list[int],
        failed: Tensor | None,
        active: Tensor,
        found: GridDetection | None,
    ) -> dict[str, Score]:
        """Count the `wrong` (N, users) of each user's `sizes` bits, and the blocks that `failed`.

        Only the `active` users count.
        """

        def of_active(errors: Tensor, trials: list[int], burst: float | None = None) -> Score:
            heard = trials[self.flaws.silent_users :]
            return Score(sum(heard), (errors * active).sum(1).tolist(), burst)

        flags = {name: getattr(found, name, None) for name in ("jammed", "overloaded")}
        scores = {"bit": of_active(wrong, sizes, max(sizes) / 2)}
        if failed is not None:
            blocks = [1] * len(sizes)
            scores["transport_block"] = of_active(failed, blocks)
            if (overloaded := flags["overloaded"]) is not None:
                scores["unflagged_block"] = of_active(failed & ~overloaded[:, None], blocks)
            if 1 < len(sizes) == self.streams and not self.flaws.silent_users:
                scores |= self._score_victims(failed, ("spoofed_block", "unspoofed_block"))
        return scores | {name: tallied(flag) for name, flag in flags.items() if flag is not None}


def _check_size(count: int, values: int) -> None:
    if count * values > MAX_VALUES:
        raise InputError(
            f"Simulating {count} frames at once takes arrays of {count * values} values, past the "
            f"limit of {MAX_VALUES}. Draw at most {max(1, MAX_VALUES // values)} with each seed."
        )


def _data(grid: Grid, count: int, given: Tensor | None, rng: Rng) -> Tensor:
    shape = (count, *grid.bit_mask.shape)
    bits = rng.bits(*shape) if given is None else as_tensor("bits", given).to(rng.device)
    if bits.shape != shape:
        raise InputError(f"bits must have shape {shape}, not {tuple(bits.shape)}.")
    if given is not None and not bits.is_meta and ((bits != 0) & (bits != 1)).any():
        raise InputError("bits must hold only 0 and 1.")
    return bits.to(torch.int8) * grid.bit_mask.view(torch.int8)
