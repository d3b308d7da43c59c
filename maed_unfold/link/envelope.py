"""Random 5G uplinks: the envelope within which a grid receiver is trained and judged."""

import random
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from maed_unfold.channels.base import Split
from maed_unfold.channels.grid_tr38901 import TR38901
from maed_unfold.channels.multipath import GridChannel, Multipath
from maed_unfold.errors import check_count, check_number, unknown
from maed_unfold.link.flaws import Flaws
from maed_unfold.link.grid_jammers import make_grid_jammer
from maed_unfold.link.pusch import PUSCHFrames, PUSCHLink
from maed_unfold.nr.decoder import SlotDecoder
from maed_unfold.nr.receiver import PUSCHReceiver
from maed_unfold.nr.reference import reference_configs
from maed_unfold.phy.ldpc_decoder import ITERATIONS
from maed_unfold.receivers.baselines.grid_lmmse import GenieLMMSE

FAMILIES = ("core", "wide", "clean")
LOWEST_DB, HIGHEST_DB, STEP_DB = -18.0, 30.0, 0.5
"""The genie's threshold is searched between the first two, to within the third."""

_JAMMERS = ["none", "none", "barrage", "barrage", "data", "pilot", "sparse", "partial_band"]
_JAMMERS += ["scattered", "tone", "sweep", "neighbour"]
_SIZES = [(2, 1), (4, 1), (4, 2), (8, 2), (8, 4), (16, 4), (32, 8)]
_FLAWS = {
    "none": Flaws(),
    "unequal": Flaws(power_spread_db=15),
    "radios": Flaws(
        frequency_offset=0.01,
        timing_offset_ns=400,
        power_spread_db=6,
        distortion_db=-32,
        antenna_gain_db=2,
        antenna_noise_db=2,
        converter_bits=14,
    ),
}
_POSITIONS = 256  # of each pool of TR 38.901 channels
# Training's seeds start here, so that no evaluation meets one of its slots.
_TRAINING = 2**40


@dataclass(frozen=True)
class EnvelopeCase:
    """One uplink. Only the wide family draws the last four, and the clean one has no jammer."""

    jammer: str
    size: tuple[int, int]
    blocks: int
    mcs: int
    """In table 2: from QPSK at rate 0.30 to 256-QAM at rate 0.86."""
    power_db: int
    asynchronous: bool
    spread_ns: int
    speed: int
    angles: int | None
    channel: str = "multipath"
    flaws: str = "none"
    dmrs: str = "two"
    jammer_antennas: int = 1

    @classmethod
    def of(cls, family: str, seed: int) -> "EnvelopeCase":
        """Draw each property evenly from its list."""
        if family not in FAMILIES:
            raise unknown("family of the envelope", family, FAMILIES)
        rng = random.Random(seed if family == "core" else f"{family} {seed}")
        case = cls(
            jammer := rng.choice(_JAMMERS),
            rng.choice(_SIZES),
            rng.choice([2, 4, 8, 16]),
            rng.choice([2, 7, 13, 20, 25]),
            rng.choice([0, 10, 20, 30, 40]),
            rng.random() < 0.6 and jammer != "none",
            rng.choice([30, 100, 300]),
            rng.choice([1, 3, 15]),
            rng.choice([10, 20, None]),
        )
        if family == "core":
            return case
        if family == "clean":
            return replace(case, jammer="none", asynchronous=False)
        antennas, users = case.size
        return replace(
            case,
            blocks=rng.choice([1, 2, 4, 8, 16]),
            power_db=rng.choice([0, 10, 20, 30, 40, 50, 60]),
            channel=rng.choice(["multipath", "multipath", "umi", "uma", "cdl-c"]),
            flaws=rng.choice(["none", *_FLAWS]),
            dmrs=rng.choice(["two", "one", "most", "type 2", "mini-slot"]),
            jammer_antennas=min(rng.choice([1, 1, 1, 2]), antennas - users),
        )

    def link(self, split: Split = "evaluation") -> PUSCHLink:
        antennas, users = self.size
        configs = reference_configs(users, self.mcs, self.blocks, mcs_table=2)
        for config in configs:
            if self.dmrs in ("one", "mini-slot"):
                config.dmrs.additional_position = 0
            if self.dmrs == "mini-slot":
                config.mapping_type, config.symbol_allocation = "B", [0, 7]
            if self.dmrs == "most" and config.dmrs.length == 1:
                config.dmrs.additional_position = 3
            if self.dmrs == "type 2" and config.dmrs.length == 1:
                config.dmrs.config_type = 2
        channel: GridChannel = Multipath(
            delay_spread_ns=self.spread_ns, max_speed=self.speed, angle_spread_deg=self.angles
        )
        if self.channel != "multipath":
            channel = TR38901(self.channel, positions=_POSITIONS).part(split)
        jammer = (
            make_grid_jammer(
                self.jammer,
                power_db=self.power_db,
                asynchronous=self.asynchronous,
                antennas=self.jammer_antennas,
            )
            if self.jammer != "none"
            else None
        )
        return PUSCHLink(
            configs, antennas, channel=channel, jammer=jammer, flaws=_FLAWS[self.flaws]
        )


def lost_blocks(found: Any, frames: PUSCHFrames) -> float:
    """Return the share of one slot's transport blocks that a `PUSCHDetection` has wrong."""
    pairs = zip(found.bits, frames.transport_blocks, strict=True)
    return sum(not torch.equal(ours, sent) for ours, sent in pairs) / len(found.bits)


def genie_threshold(link: PUSCHLink, frames: PUSCHFrames, step_db: float = STEP_DB) -> float | None:
    """Return the least SNR at which the genie decodes all of a slot's blocks, if there is one."""
    genie = PUSCHReceiver(list(link.transmitter.grants), GenieLMMSE())

    def fails(snr_db: float) -> bool:
        return lost_blocks(genie.run(frames.at_snr(snr_db)), frames) > 0

    low, high = LOWEST_DB, HIGHEST_DB
    if fails(high):
        return None
    while high - low > step_db:
        middle = (low + high) / 2
        low, high = (middle, high) if fails(middle) else (low, middle)
    return high


@dataclass(frozen=True)
class _DecodedFrames(PUSCHFrames):
    """Slots that a receiver trains on with their decoder in the loop."""

    layout: Any

    def feedback(self) -> dict[str, Any]:
        users = [None] * len(self.transport_blocks)
        return {"decoder": SlotDecoder(self.layout, len(self.y), ITERATIONS, users, True)}


class Envelope:
    """A link to train on, each of whose batches is another case. It needs the `sionna` extra.

    Its SNR is the margin above the genie's threshold on the batch's first slot.

    Args:
        family: `core` or `wide`.
        decoded: Whether the receiver trains with the decoder in its loop.
        jammed: Whether to keep to the cases with a jammer.
        least_power_db: With `jammed`, the least power of that jammer.
        most_samples: Leaves out the cases with more antennas times resource blocks, for speed.
    """

    def __init__(
        self,
        family: str = "core",
        *,
        decoded: bool = True,
        jammed: bool = False,
        least_power_db: float = 0,
        most_samples: int = 512,
    ) -> None:
        EnvelopeCase.of(family, 0)
        self.family, self.decoded, self.jammed = family, bool(decoded), bool(jammed)
        self.least_power_db = check_number("least_power_db", least_power_db, 0, 40)
        self.most_samples = check_count("most_samples", most_samples, 4)

    def describe(self) -> dict[str, str]:
        return {name: str(value) for name, value in vars(self).items()}

    def draw(
        self, count: int, snr_db: float | Tensor, seed: int = 0, *, device: Any = "cpu"
    ) -> PUSCHFrames:
        """Simulate slots of one case that the genie decodes.

        Args:
            count: N.
            snr_db: The margin: one number, or one for each slot.
            seed: Decides the case and its slots.
            device: Where to simulate.
        """
        seeds, threshold = random.Random(seed), None
        while threshold is None:
            own = seeds.randrange(_TRAINING, 2 * _TRAINING)
            case = EnvelopeCase.of(self.family, own)
            loud = case.jammer != "none" and case.power_db >= self.least_power_db
            if case.size[0] * case.blocks > self.most_samples or (self.jammed and not loud):
                continue
            link = case.link("training")
            frames = link.draw(count, 0, own, device=device)
            first = frames if count == 1 else link.draw(1, 0, own, device=device)
            threshold = genie_threshold(link, first, 4 * STEP_DB)
        frames = frames.at_snr(threshold + snr_db)
        if not self.decoded:
            return frames
        parts = {field.name: getattr(frames, field.name) for field in fields(frames)}
        return _DecodedFrames(**parts, layout=link.transmitter.layout)
