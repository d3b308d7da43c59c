"""Jammers whose signal is learned: where they put their power, and what they send there.

A flat block counts here as one symbol whose K slots are its subcarriers. N counts blocks or
frames, I the jammer's antennas, and U streams.
"""

import hashlib
import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from maed_unfold.errors import InputError, check_count, check_version, unknown
from maed_unfold.files.atomic import write_text
from maed_unfold.link.grid_jammers.base import GridJammer, Target
from maed_unfold.link.jammers import Frame, Jammer
from maed_unfold.link.jamming import KNOWLEDGE, BaseJammer
from maed_unfold.phy.constellation import Constellation
from maed_unfold.randomness import Rng

FORMAT, VERSION = "maed-unfold-jammer", 1
_MAX_BYTES = 2**27


@dataclass(frozen=True)
class Strategy:
    """All that a jammer has learned, as one vector, of which zeros send Gaussian noise everywhere.

    Attributes:
        sizes: I, U, the symbols T and the subcarriers F.
        knows: One of `KNOWLEDGE`.
        weights: The parts of `shapes`, in turn.
    """

    sizes: tuple[int, int, int, int]
    knows: str
    weights: Tensor

    @classmethod
    def for_link(cls, link: Any, knows: str) -> "Strategy":
        """Return Gaussian noise, from as many antennas as the link's jammer has."""
        if knows not in KNOWLEDGE:
            raise unknown("knowledge", knows, KNOWLEDGE)
        if knows == "pilots" and getattr(link, "pilots", None) == "random":
            raise InputError("This link's pilots are secret, so a jammer cannot know just them.")
        symbols, subcarriers = link.grid.data.shape[1:] if link.is_grid else (1, link.slots)
        sizes = link.jammer.antennas, link.streams, symbols, subcarriers
        count = sum(map(math.prod, cls(sizes, knows, torch.empty(0)).shapes.values()))
        return cls(sizes, knows, torch.zeros(count))

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Powers are logarithms, and a last axis of two is complex. The largest parts come last."""
        antennas, streams, symbols, subcarriers = self.sizes
        known = KNOWLEDGE[self.knows]
        copies = {
            f"copy_{name}": (antennas, streams, 2) for name in ("pilots", "data") if name in known
        }
        return {
            "on_data": (),  # its power there over that on the pilots
            "tails": (),  # raises each symbol's amplitude to 1 + this: −1 is constant modulus
            "bursts": (2,),  # the spread of a random power for each element, and for each symbol
            "points": (),  # from Gaussian symbols towards the users' constellation
            **({"steering": (antennas, antennas, 2), "switching": ()} if antennas > 1 else {}),
            **copies,
            **({"aim": (streams, 2)} if "channels" in known else {}),
            "symbols": (symbols, 1),
            "subcarriers": (subcarriers,),
            "elements": (antennas, symbols, subcarriers),
        }

    @property
    def coarse(self) -> int:
        """How many of the weights come before those of single subcarriers."""
        return len(self.weights) - self.sizes[3] - math.prod(self.shapes["elements"])

    def parts(self) -> dict[str, Tensor]:
        """Return views of the weights by name."""
        pieces = self.weights.split([math.prod(shape) for shape in self.shapes.values()])
        return {
            name: each.view(shape)
            for (name, shape), each in zip(self.shapes.items(), pieces, strict=True)
        }

    def signal(
        self, data: Tensor, points: Constellation, sent: Tensor, channels: Any, rng: Rng
    ) -> Tensor:
        """Return what it sends (N, I, T, F), with a mean power of exactly one in each block.

        Args:
            data: (T, F), true where any stream has data.
            points: The users' constellation.
            sent: (N, U, T, F), the users' pilots and data. Only what it knows of them is read.
            channels: Theirs (N, B, U, T, F) and its own (N, B, I, T, F), or None.
            rng: Draws its symbols.
        """
        real, shape = rng.dtype.to_real(), (len(sent), self.sizes[0], *self.sizes[2:])
        w = {name: part.to(rng.device, real) for name, part in self.parts().items()}

        def complex_part(name: str) -> Tensor:
            return torch.complex(*w[name].unbind(-1))

        def normal(*size: int) -> Tensor:
            return 2**0.5 * rng.complex_normal(*size).real

        signal = rng.complex_normal(*shape)
        signal = signal * (signal.abs() + 1e-6) ** w["tails"].clamp(-1, 4)
        decoy = points.modulate(rng.bits(*shape, points.bits_per_symbol), rng.dtype)
        signal = signal * w["points"].cos() + decoy * w["points"].sin()
        known = torch.zeros_like(sent)
        for name, where in (("pilots", ~data), ("data", data)):
            if f"copy_{name}" in w:
                copies = torch.einsum("iu,nutf->nitf", complex_part(f"copy_{name}"), sent * where)
                size = w[f"copy_{name}"].square().sum((1, 2))[:, None, None]
                signal = (signal + copies) * (1 + size * where).rsqrt()
                known = known + sent * where
        if "aim" in w:  # matched to each user's channel, with its symbols where they are known
            matched = torch.einsum("nbitf,nbutf->niutf", channels[1].conj(), channels[0])
            matched = matched / matched.abs().square().mean(1, keepdim=True).sqrt().clamp_min(1e-20)
            carried = known.where(known != 0, rng.complex_normal(*sent.shape))
            signal = signal + torch.einsum(
                "u,niutf,nutf->nitf", complex_part("aim"), matched, carried
            )

        level = w["elements"] + w["symbols"] + w["subcarriers"] + w["on_data"] * data
        level = level + w["bursts"][0] * normal(shape[0], 1, *shape[2:])
        level = level + w["bursts"][1] * normal(shape[0], 1, shape[2], 1)
        if "steering" in w:
            level = level + w["switching"] * normal(*shape)
        signal = signal * ((level - level.detach().amax((1, 2, 3), keepdim=True)) / 2).exp()
        if "steering" in w:
            signal = signal + torch.einsum("ij,njtf->nitf", complex_part("steering"), signal)
        power = torch.view_as_real(signal).square().sum(-1).mean((1, 2, 3), keepdim=True)
        return signal * (power + 1e-30).rsqrt()


class Learned(BaseJammer):
    """What the learned jammers of flat blocks and of grids share."""

    strategy: Strategy
    found_by: dict[str, Any]
    """What the attack that made it was against, and what it reached."""
    _stored: tuple[str, ...]

    def _take(self, strategy: Strategy, found_by: dict[str, Any] | None) -> None:
        self.strategy, self.knows, self.found_by = strategy, strategy.knows, found_by or {}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON, which `mu.load_jammer` and `jammer=learned` read.

        Args:
            path: The file.
        """
        strategy = self.strategy
        stored = {"format": FORMAT, "format_version": VERSION, "grid": isinstance(self, GridJammer)}
        stored |= {"settings": {name: getattr(self, name) for name in self._stored}}
        stored |= {"sizes": strategy.sizes, "knows": strategy.knows, "found_by": self.found_by}
        write_text(
            Path(path).expanduser(), json.dumps(stored | {"weights": strategy.weights.tolist()})
        )

    def as_settings(self) -> dict[str, Any]:
        own = {f"jammer.{name}": getattr(self, name) for name in (*self._stored, "antennas")}
        return {"jammer": "learned", **own, **self.beyond_config()}

    def beyond_config(self) -> dict[str, Any]:
        digest = hashlib.sha256(self.strategy.weights.numpy(force=True).tobytes()).hexdigest()
        return {"jammer.knows": self.knows, "jammer.weights": digest[:8]}

    def _check_sizes(self, *sizes: int) -> None:
        if sizes != self.strategy.sizes[1:]:
            raise InputError(
                f"This jammer was learned for (streams, symbols, slots or subcarriers) = "
                f"{self.strategy.sizes[1:]}, and the link has {sizes}. Attack this link instead."
            )


class LearnedJammer(Learned, Jammer):
    """A learned jammer of flat blocks, as `mu.attack` returns it."""

    _stored = ("energy_db", "peak_db")

    def __init__(self, strategy: Strategy, found_by: Any = None, **common: Any) -> None:
        super().__init__(antennas=strategy.sizes[0], **common)
        self._take(strategy, found_by)

    def check_link(self, link: Any) -> None:
        self._check_sizes(link.users, 1, link.slots)

    def transmit(self, frame: Frame, rng: Rng) -> tuple[Tensor, float]:
        # Pilots that are drawn for each block are secret from one who knows only the public ones.
        pilots = frame.pilots if "data" in KNOWLEDGE[self.knows] else frame.public_pilots
        sent = torch.cat([pilots.expand_as(frame.pilots), frame.symbols], -1)[:, :, None]
        data = torch.arange(frame.slots, device=rng.device)[None] >= frame.pilot_slots
        channels = frame.channels and [
            h[..., None, None].expand(*h.shape, 1, frame.slots) for h in frame.channels
        ]
        return self.strategy.signal(data, frame.constellation, sent, channels, rng)[:, :, 0], 1.0


class LearnedGridJammer(Learned, GridJammer):
    """A learned jammer of grids. Its `power_db` is its mean power over all elements."""

    _stored = ("power_db", "peak_db", "asynchronous")

    def __init__(self, strategy: Strategy, found_by: Any = None, **common: Any) -> None:
        super().__init__(antennas=strategy.sizes[0], **common)
        self._take(strategy, found_by)

    def check(self, grid: Any) -> None:
        self._check_sizes(grid.streams, grid.symbols, grid.subcarriers)

    def elements(self, target: Target, active: Tensor, rng: Rng) -> Tensor:
        data, points = target.grid.data.any(0), target.grid.constellations[0]
        return self.strategy.signal(data, points, target.symbols, target.channels, rng)

    def amplitudes(self, active: Tensor, elements: Tensor) -> Tensor:
        return elements.detach().abs()


def within_budget(
    strategy: Strategy, link: Any, energy_db: float | None = None
) -> LearnedJammer | LearnedGridJammer:
    """Return a jammer with the energy, the peak power and the timing of the link's own."""
    given, energy_db = link.jammer, link.jammer_energy_db() if energy_db is None else energy_db
    if not link.is_grid:
        return LearnedJammer(strategy, energy_db=energy_db, peak_db=given.peak_db)
    limits = {"peak_db": given.peak_db, "asynchronous": given.asynchronous}
    return LearnedGridJammer(strategy, power_db=energy_db, **limits)


def load_jammer(
    path: str | os.PathLike[str], *, energy_db: float | None = None
) -> LearnedJammer | LearnedGridJammer:
    """Read a jammer that an attack found.

    Args:
        path: Its file, or the attack's folder.
        energy_db: Another mean power over all slots or elements than it was found with.
    """
    path = Path(path).expanduser()
    path = path / "jammer.json" if path.is_dir() else path
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(f"{path} is past the limit of {_MAX_BYTES} bytes.")
        stored = json.loads(path.read_bytes())
        if stored["format"] != FORMAT:
            raise KeyError("format")
        check_version(path, stored["format_version"], VERSION)
        first, *others = (check_count("A size", size, 1, 2**16) for size in stored["sizes"])
        weights, knows = torch.tensor(stored["weights"], dtype=torch.float32), stored["knows"]
        strategy = Strategy((first, others[0], others[1], others[2]), knows, weights)
        if (
            weights.shape != (sum(map(math.prod, strategy.shapes.values())),)
            or not weights.isfinite().all()
        ):
            raise ValueError("weights")
        kind = LearnedGridJammer if stored["grid"] else LearnedJammer
        settings = stored["settings"] | ({} if energy_db is None else {kind._stored[0]: energy_db})
        return kind(strategy, dict(stored["found_by"]), **settings)
    except OSError as error:
        raise InputError(f"Cannot read the jammer {path}: {error.strerror}.") from error
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or no jammer of maed-unfold.") from error
