"""Who sends in which 5G slot of a recording, and which slot each frame of a capture is."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from maed_unfold.errors import InputError
from maed_unfold.nr.grant import CONTROL, Grant
from maed_unfold.nr.grants_file import Grants, Stamp
from maed_unfold.nr.transmitter import PUSCHTransmitter
from maed_unfold.phy.waveform import Waveform

Slot = tuple[tuple[Grant, ...], int]
"""A slot's grants, and its number in the 10 ms frame."""
User = tuple[int, int]
"""A radio network temporary identifier (RNTI), and how many earlier grants of a slot share it."""

Place = tuple[int, int]
"""A slot's row in the results, and the position of a grant among that slot's."""

_MOST_PILOT_PATTERNS = 320


@dataclass(frozen=True)
class SlotSchedule:
    """`slots` repeats for ever, unless it `ends`."""

    slots: Sequence[Slot]
    ends: bool
    waveform: Callable[[int, float | None, float | None], Waveform]
    """Takes a slot's index, and a capture's sample rate and carrier frequency if it gives them."""
    stamps: Sequence[Stamp] = (Stamp(),)
    notices: Sequence[str] = ()

    @classmethod
    def of_file(cls, grants: Grants) -> "SlotSchedule":
        listed = len(grants.settings.get("slots", [None]))
        carrier = next(g for index in range(listed) for g in grants.slot(index)[0]).carrier
        count = grants.slots or int(np.lcm(listed, carrier.slots_per_frame))
        slots = [grants.slot(index) for index in range(count)]
        return cls(slots, grants.slots is not None, grants.waveform, grants.stamps, grants.notices)

    @classmethod
    def of_configs(cls, grants: tuple[Grant, ...], consecutive: bool) -> "SlotSchedule":
        """The same grants in all slots, whose numbers count up only if they are `consecutive`."""
        first, carrier = grants[0].slot_number, grants[0].carrier
        steps = range(carrier.slots_per_frame if consecutive else 1)
        slots = [(grants, (first + step) % carrier.slots_per_frame) for step in steps]

        def waveform(index: int, rate_hz: float | None, carrier_hz: float | None) -> Waveform:
            size, transmitter = carrier.fft_size(rate_hz), PUSCHTransmitter(grants)
            return transmitter.waveform(slots[index][1], fft_size=size, carrier_hz=carrier_hz or 0)

        return cls(slots, False, waveform)

    def __getitem__(self, index: int) -> Slot:
        return self.slots[index % len(self.slots)]

    def stamp(self, index: int) -> Stamp:
        return self.stamps[index % len(self.stamps)]

    def erasing(self, subcarrier: int) -> "SlotSchedule":
        """Return this schedule for a carrier that leaks on one subcarrier."""
        carrier = replace(
            next(g for grants, _ in self.slots for g in grants).carrier, dc=(subcarrier,)
        )
        slots = [(tuple(replace(g, carrier=carrier) for g in own), n) for own, n in self.slots]
        return replace(self, slots=slots)

    def repeats(self, indices: Sequence[int]) -> dict[Place, Place]:
        """Map each transmission in these slots to the next one of its block, if there is one.

        The slots between them count too: new data there ends the block of its process.
        """
        rows = {index: row for row, index in enumerate(indices)}
        blocks: dict[Hashable, tuple[tuple[int, int], Place | None]] = {}
        following = {}
        for index in range(min(rows, default=0), max(rows, default=-1) + 1):
            grants = self[index][0]
            for position, (user, grant) in enumerate(zip(users_of(grants), grants, strict=True)):
                process, code = (
                    (self.stamp(index).cell, user, grant.process),
                    (grant.size, grant.base_graph),
                )
                here = (rows[index], position) if index in rows else None
                again = (
                    bool(grant.redundancy_version) if grant.new_data is None else not grant.new_data
                )
                before, last = blocks.pop(process, (None, None))
                if again and before == code:
                    if here and last and last < here:
                        following[last] = here
                    blocks[process] = code, here or last
                elif not again or grant.new_data is False:
                    blocks[process] = code, here
        return following

    def first_grants(self) -> dict[User, Grant]:
        """Return the users in the order in which they first send, each with that grant."""
        users: dict[User, Grant] = {}
        for grants, _ in self.slots:
            for user, grant in zip(users_of(grants), grants, strict=True):
                users.setdefault(user, grant)
        return users

    def most_bytes(self) -> int:
        return max(grant.size for grants, _ in self.slots for grant in grants) // 8

    def most_control(self) -> dict[str, int]:
        """Return the most bits of each kind of control information that any grant has."""
        sizes = [g.control.bits for grants, _ in self.slots for g in grants if g.control]
        most = np.max([(0,) * len(CONTROL), *sizes], 0).tolist()
        return {kind: size for kind, size in zip(CONTROL, most, strict=True) if size}

    def check_count(self, count: int) -> None:
        if self.ends and count > len(self.slots):
            raise InputError(
                f"The grants describe {len(self.slots)} slots, and the recording holds {count}. "
                "List them all, or add `repeat: true`."
            )
        if not any(grants for grants, _ in self.slots[:count]):
            raise InputError(f"None of the recording's {count} slots has a grant.")

    def pilot_patterns(self) -> list[list[int]]:
        """Group the indices of the slots with grants by their pilots, which a search looks for."""
        groups: dict[Hashable, list[int]] = {}
        for index, (grants, number) in enumerate(self.slots):
            if grants:
                groups.setdefault((number, *map(_pilots_of, grants)), []).append(index)
        if len(groups) > _MOST_PILOT_PATTERNS:
            raise InputError(
                f"The grants give {len(groups)} different sets of pilots, and a search of raw "
                f"samples takes up to {_MOST_PILOT_PATTERNS}. Split the capture, or pass grids."
            )
        return list(groups.values())

    def place(self, times: np.ndarray, matched: Sequence[int]) -> np.ndarray:
        """Give each frame the index that the frame before suggests, among those that it may have.

        The pilots tell at most a slot's number. They fit another 10 ms frame's grants as well, or
        better if a user is silent, and those of transform precoding are the same in every slot.

        Args:
            times: The frames' starts, in slots from that of the capture.
            matched: For each, the index of a slot whose pilots it matched.
        """

        def marks(grants: tuple[Grant, ...], number: int) -> list[Hashable]:
            steady = (g for g in grants if g.precoded and g.dmrs_hopping != "group")
            return [number, *map(_pilots_of, steady)] if grants else []

        alike: dict[Hashable, list[int]] = defaultdict(list)
        for index, slot in enumerate(self.slots):
            for mark in marks(*slot):
                alike[mark].append(index)
        indices, index, before, period = [], 0, 0.0, len(self.slots)
        for time, match in zip(times, matched, strict=True):
            expected = index + time - before
            among = np.concatenate([alike[mark] for mark in marks(*self.slots[match])])
            if not self.ends:
                among = among + period * np.round((expected - among) / period).clip(0).astype(int)
            index, before = int(among[np.abs(among - expected).argmin()]), time
            indices.append(index)
        return np.array(indices, int)


def users_of(grants: Sequence[Grant]) -> list[User]:
    """Tell a slot's users apart, even if they share an RNTI, as by Sionna's default."""
    seen: Counter[int] = Counter()
    users = []
    for grant in grants:
        users.append((grant.rnti, seen[grant.rnti]))
        seen[grant.rnti] += 1
    return users


def _pilots_of(grant: Grant) -> Hashable:
    own = (value for name, value in sorted(vars(grant).items()) if name.startswith("dmrs"))
    return grant.blocks, grant.hop, grant.precoded, *own
