"""Users that share no resource block are detected apart, each group on its own part of the slot.

So a detector never sees what lies outside the allocations, such as control channels, sounding
signals, or the zeros that pad an allocation from Sionna.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from maed_unfold.nr.grant import Grant
from maed_unfold.nr.layout import Layout
from maed_unfold.receivers.grid_base import GridDetection, GridGenie

# The last axes of results and ground truth: U streams, T symbols, F subcarriers and Q bits.
_AXES = {
    **dict.fromkeys(("sinr_db", "frequency_offset_hz", "active", "stream_power"), "U"),
    **dict.fromkeys(("symbols", "variance", "channel", "distortion"), "UTF"),
    **dict.fromkeys(("jammer_power", "jammer_channel", "aligned", "interference"), "TF"),
    **dict.fromkeys(("bits", "llrs"), "UTFQ"),
    "receiver_noise": "T",
}


class Band(NamedTuple):
    """Users whose allocations overlap, their streams in the whole slot, and their own layout."""

    users: list[int]
    streams: list[int]
    layout: Layout

    def place(self, axis: str) -> list[int] | slice:
        """Return this band's place along an axis of the whole slot."""
        if axis == "U":
            return self.streams
        places = {"T": self.layout.symbols, "F": self.layout.subcarriers}
        return places.get(axis, slice(self.layout.sizes["Q"]))


@functools.lru_cache(maxsize=16)
def split(grants: tuple[Grant, ...]) -> list[Band]:
    """Split the users into groups that share no resource block."""
    groups: list[list[int]] = []
    end = 0
    for user in sorted(range(len(grants)), key=lambda user: grants[user].span.start):
        if grants[user].span.start >= end:
            groups.append([])
        groups[-1].append(user)
        end = max(end, grants[user].span.stop)
    owners = [user for user, grant in enumerate(grants) for _ in range(grant.streams)]
    return [
        Band(
            users,
            [stream for stream, user in enumerate(owners) if user in users],
            Layout([grants[user] for user in users], cropped=True),
        )
        for users in map(sorted, groups)
    ]


def genie_of_band(genie: GridGenie | None, band: Band, slot: Layout) -> GridGenie | None:
    """Return a band's part of the ground truth of the whole `slot`."""
    if not isinstance(genie, GridGenie) or band.layout.sizes == slot.sizes:
        return genie
    cut = {}
    for name, given in vars(genie).items():
        if given is None or name not in _AXES:
            continue
        value = torch.as_tensor(given)
        for behind, axis in enumerate(_AXES[name][::-1][: value.ndim]):
            if value.shape[-1 - behind] == slot.sizes[axis]:  # else it broadcasts
                value = value[(..., band.place(axis), *[slice(None)] * behind)]
        cut[name] = value
    return replace(genie, **cut)


def join(parts: Sequence[GridDetection], bands: Sequence[Band], slot: Layout) -> GridDetection:
    """Return one detection of the whole `slot`. Outside all bands it is zero, the jammer too."""
    if bands[0].layout.sizes == slot.sizes:
        return parts[0]
    joined = {}
    for name, sample in vars(parts[0]).items():
        if not isinstance(sample, Tensor):
            continue
        values = [getattr(part, name) for part in parts]
        if name in _AXES:
            axes = _AXES[name]
            whole = sample.new_zeros(*sample.shape[: -len(axes)], *map(slot.sizes.get, axes))
            for value, band in zip(values, bands, strict=True):
                whole[(..., *map(band.place, axes))] = value
            joined[name] = whole
        elif name == "noise_variance":
            widths = sample.new_tensor([band.layout.sizes["F"] for band in bands])
            joined[name] = torch.stack(values, -1) @ (widths / widths.sum())
        elif name in ("jammed", "overloaded"):
            joined[name] = torch.stack(values).any(0)
        elif name == "valid":
            joined[name] = torch.stack(values).all(0)
    return GridDetection(**joined)
