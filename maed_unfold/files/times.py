"""Time stamps in ISO 8601, as nanoseconds since 1970. Those without a zone are in UTC."""

import re
from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def nanoseconds(stamp: str) -> int | None:
    """Return None for text that is no time, or one that 64 bits cannot hold."""
    try:
        time = datetime.fromisoformat(stamp)
        seconds = (time.replace(tzinfo=time.tzinfo or UTC) - _EPOCH) // timedelta(seconds=1)
    except (ValueError, OverflowError):
        return None
    # datetime keeps only microseconds.
    decimals = re.search(r"[.,]([0-9]{1,9})", stamp)
    found = seconds * 10**9 + int(decimals[1].ljust(9, "0") if decimals else 0)
    return found if 0 <= found < 2**63 else None
