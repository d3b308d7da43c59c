"""Sizes past which a request is refused before anything is allocated."""

from maed_unfold.errors import InputError, check_count

MAX_ANTENNAS = 4096
MAX_USERS = 1024
MAX_SLOTS = 65536
MAX_BLOCK_SAMPLES = 2**24
MAX_JAMMER_ANTENNAS = 60
MAX_LAYERS = 1000
MAX_DECIBELS = 200.0


def check_sizes(antennas: int, users: int, pilot_slots: int, data_slots: int) -> None:
    """Refuse sizes that no receiver can work with, or that are past the limits."""
    check_count("antennas", antennas, 2, MAX_ANTENNAS)
    check_count("users", users, 1, MAX_USERS)
    check_count("pilot_slots", pilot_slots, 1, MAX_SLOTS)
    check_count("data_slots", data_slots, 1, MAX_SLOTS)
    if users >= antennas:
        raise InputError(
            f"{users} users need more than {antennas} antennas: suppressing a jammer takes "
            "at least one antenna beyond one for each user."
        )
    if pilot_slots < users:
        raise InputError(f"{users} users need at least {users} pilot slots, not {pilot_slots}.")
    slots = pilot_slots + data_slots
    if antennas * slots > MAX_BLOCK_SAMPLES:
        raise InputError(
            f"A block of {antennas} antennas by {slots} slots is past the limit of "
            f"{MAX_BLOCK_SAMPLES} samples."
        )
