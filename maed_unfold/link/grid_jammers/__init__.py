"""Jammers of OFDM grids, by name. The link sets their strength."""

from typing import Any

from maed_unfold.link.grid_jammers.base import GridJammer, NoJammer
from maed_unfold.link.grid_jammers.noise import (
    DataJammer,
    PartialBandJammer,
    PilotJammer,
    ScatteredJammer,
    SparseJammer,
)
from maed_unfold.link.grid_jammers.ofdm import BlindSpoofingJammer, NeighbourJammer, SpoofingJammer
from maed_unfold.link.grid_jammers.tones import SweepJammer, ToneJammer
from maed_unfold.link.jamming import make

KINDS: dict[str, type[GridJammer]] = {
    "none": NoJammer,
    "barrage": GridJammer,
    "pilot": PilotJammer,
    "data": DataJammer,
    "sparse": SparseJammer,
    "partial_band": PartialBandJammer,
    "scattered": ScatteredJammer,
    "tone": ToneJammer,
    "sweep": SweepJammer,
    "neighbour": NeighbourJammer,
    "spoofing": SpoofingJammer,
    "blind_spoofing": BlindSpoofingJammer,
}


def make_grid_jammer(kind: str, **settings: Any) -> GridJammer:
    """Build a jammer by name, as in `make_grid_jammer("data", power_db=20, asynchronous=True)`.

    Args:
        kind: `none`, `barrage`, `pilot`, `data`, `sparse`, `partial_band`, `scattered`, `tone`,
            `sweep`, `neighbour`, `spoofing` or `blind_spoofing`.
        settings: Those of `GridJammer`. Also `duty`, the share that is hit, for `sparse`,
            `partial_band` and `scattered`; `tones` for `tone`; `period`, in symbols, for `sweep`;
            `constellation` for `neighbour`; and `victim`, a stream, for the last two.
    """
    return make(KINDS, kind, settings)
