"""When a point, and a curve, has been simulated enough."""

import math
from dataclasses import dataclass, replace

from maed_unfold.errors import check_count, check_number
from maed_unfold.evaluation.tally import Tally
from maed_unfold.evaluation.trials import Trial

_MAX_BLOCKS = 10**12
_MAX_BATCH_SAMPLES = 2**28
_LARGEST_USUAL_BATCH = 128
# The received values in a batch: enough for a CPU, and little to waste when a point stops.
_FLAT_BATCH_SAMPLES, _GRID_BATCH_SAMPLES = 8 * 128 * 160, 2**18


@dataclass(frozen=True)
class Budget:
    """A point stops once it meets the first three conditions, or at its cap.

    Args:
        errors: The fewest bit errors, or wrong codewords. Transport blocks need no such number.
        error_blocks: The fewest blocks or slots with an error in them.
        relative_error: The largest standard error of the rate, over the rate.
        max_bits: The cap on a flat link.
        resolution: A curve ends after its first point below this rate.
        max_blocks: The cap in blocks or slots, in place of `max_bits` and `slots`.
        batch_blocks: How many blocks are drawn at a time. None suits a CPU.
        slots: The cap on a grid link.
        snr_points: Thins each built-in set of SNRs to this many, for a trial run.
        cases: Simulates only this many cases, for a trial run.
    """

    errors: int = 200
    error_blocks: int = 12
    relative_error: float = 0.25
    max_bits: int = 10**6
    resolution: float = 1e-4
    max_blocks: int | None = None
    batch_blocks: int | None = None
    slots: int = 32
    snr_points: int | None = None
    cases: int | None = None

    def __post_init__(self) -> None:
        for name in ("errors", "error_blocks", "slots"):
            check_count(f"budget.{name}", getattr(self, name))
        vars(self).update(
            relative_error=check_number("budget.relative_error", self.relative_error, 1e-9, 1e9),
            max_bits=round(check_number("budget.max_bits", self.max_bits, 1, 1e16)),
            resolution=check_number("budget.resolution", self.resolution, 0, 1),
        )
        for name in ("snr_points", "cases"):
            if getattr(self, name) is not None:
                check_count(f"budget.{name}", getattr(self, name))
        if self.max_blocks is not None:
            check_count("max_blocks", self.max_blocks, 1, _MAX_BLOCKS)

    def scaled(self, effort: float, end_below: float) -> "Budget":
        """Return this budget with `effort` times its caps, and curves that end no lower."""
        effort = check_number("effort", effort, 1e-6, 1e6)
        return replace(
            self,
            max_bits=max(1, round(effort * self.max_bits)),
            slots=math.ceil(effort * self.slots),
            resolution=max(self.resolution, check_number("end_below", end_below, 0, 1)),
        )

    def covers(self, other: "Budget", trial: Trial) -> bool:
        """Tell whether this budget draws the other's blocks, and stops no sooner."""
        return (
            self.batch_blocks == other.batch_blocks
            and self.cap(trial) >= other.cap(trial)
            and self.errors >= other.errors
            and self.error_blocks >= other.error_blocks
            and self.relative_error <= other.relative_error
            and self.resolution <= other.resolution
        )

    def is_met(self, tally: Tally, *, any_errors: bool = False) -> bool:
        return (
            (any_errors or tally.errors >= self.errors)
            and tally.error_blocks >= self.error_blocks
            and tally.standard_error <= self.relative_error * tally.rate
        )

    def ends_curve(self, tally: Tally, trial: Trial) -> bool:
        # A cap above the budget's own resolves lower rates.
        own = self.slots if trial.is_grid else self.max_bits / trial.bits
        return tally.rate < self.resolution * min(1, own / self.cap(trial))

    def cap(self, trial: Trial, effort: float = 1) -> int:
        """Return the most blocks that a point may take."""
        own = self.slots if trial.is_grid else max(2, math.ceil(self.max_bits / trial.bits))
        return math.ceil(effort * (self.max_blocks or own))

    def batch(self, trial: Trial) -> int:
        """Return how many blocks are drawn at a time, from one seed."""
        if self.batch_blocks is None:
            samples = _GRID_BATCH_SAMPLES if trial.is_grid else _FLAT_BATCH_SAMPLES
            return min(max(samples // trial.link.samples, 1), _LARGEST_USUAL_BATCH)
        most = max(1, _MAX_BATCH_SAMPLES // trial.link.samples)
        return check_count("batch_blocks", self.batch_blocks, 1, most)
