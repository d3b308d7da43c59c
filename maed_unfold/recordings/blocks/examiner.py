"""Detects and judges one piece of flat blocks."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from maed_unfold.kernels.orthonormal import orthonormal
from maed_unfold.receivers.base import Receiver
from maed_unfold.receivers.detection import Detection
from maed_unfold.receivers.linalg import project_out
from maed_unfold.recordings.blocks.absence import Judged, without_absent_users
from maed_unfold.recordings.blocks.calibration import Calibration
from maed_unfold.recordings.blocks.drift import drift_sums
from maed_unfold.recordings.blocks.fit import BlockFit, judge, unmitigated
from maed_unfold.recordings.blocks.jamming import (
    second_opinion,
    with_jammer_findings,
    without_clipping,
)
from maed_unfold.recordings.reporting import antennas
from maed_unfold.recordings.reporting.comparison import correlate
from maed_unfold.recordings.reporting.users import Verdict, amplitude_use
from maed_unfold.recordings.task import Examined, as_arrays, shown_frames, thinned


class BlockPiece(NamedTuple):
    start: int
    y: Tensor  # (n, B, K)
    pilots: Tensor  # (U, T) or (n, U, T)
    bits: Tensor | None  # (n, U, D, Q)


@dataclass(frozen=True)
class BlockExaminer:
    receiver: Receiver
    calibration: Calibration
    absent: Tensor  # (U,), the users who seem absent from the whole recording
    device: torch.device
    count: int  # of blocks in the recording

    def __call__(self, piece: BlockPiece) -> Examined:
        raw, pilots = piece.y.to(self.device), piece.pilots.to(self.device)
        constellation, pilot_slots = self.receiver.constellation, pilots.shape[-1]
        valid = raw.isfinite().all(2).all(1)
        y = self.calibration.apply(raw)
        sums, marked = antennas.measure(raw[valid].transpose(0, 1).flatten(1))
        marks = torch.zeros_like(raw, dtype=torch.bool)
        marks[valid] = marked.unflatten(1, (-1, raw.shape[2])).transpose(0, 1)
        marks = marks[:, self.calibration.live.to(self.device)]

        first = self._judged(y, pilots, marks)
        y = torch.where(valid[:, None, None], y, 0)
        found, fit, power = without_absent_users(
            first,
            pilots,
            self.absent.to(self.device),
            lambda rows, own: self._judged(y[rows], own, marks[rows]),
        )

        data, fits = fit.equalised[..., pilot_slots:], fit.verdict == Verdict.FITS
        sums |= drift_sums(data, ~fits & valid[:, None])
        sums |= amplitude_use(found.bits, (fits & valid[:, None])[..., None, None])
        each = {
            "evm": fit.error.median(1).values.sqrt(),
            "plausible": fits.all(1),
            "verdict": fit.verdict,
            "sinr_db": -10 * torch.maximum(fit.error, fit.noise).clamp(min=1e-20).log10(),
            "stream_evm": fit.error.sqrt(),
            "stream_power": power,
        }
        if piece.bits is not None:
            sent = piece.bits.to(self.device)
            each["bit_errors"] = (found.bits != sent).sum((2, 3))
            sums["bits"] = valid.sum().expand(sent.shape[1]) * sent.shape[2:].numel()
            sums |= correlate(*(constellation.modulate(b)[valid] for b in (found.bits, sent)))
        for values in each.values():
            values[~valid] = 0

        rows = range(piece.start, piece.start + len(valid))
        shown, symbols = shown_frames(rows, valid, self.count), {}
        if shown.any():
            before = unmitigated(y[shown], pilots[shown] if pilots.ndim == 3 else pilots)[0]
            symbols = {"before": before, "after": data[shown]}
        return Examined(
            as_arrays(vars(self._uncalibrated(found)) | each),
            as_arrays(sums),
            {name: thinned(values, self.count) for name, values in symbols.items()},
        )

    def _judged(self, y: Tensor, pilots: Tensor, clipped: Tensor) -> Judged:
        constellation = self.receiver.constellation
        y, found, fit = detect_and_judge(self.receiver, y, pilots)
        found = without_clipping(y, clipped, with_jammer_findings(y, pilots, found, constellation))
        return Judged(*second_opinion(y, pilots, found, fit, constellation))

    def _uncalibrated(self, found: Detection) -> Detection:
        """Give the channel and the jammer's directions on the recording's own antennas."""
        channel, jammer = (self.calibration.undo(x) for x in (found.channel, found.jammer))
        if self.calibration.deviation is not None:
            jammer = orthonormal(jammer) * (jammer != 0).any(1, keepdim=True)
            channel = project_out(channel, jammer)
        return replace(found, channel=channel, jammer=jammer)


@torch.no_grad()
def detect_and_judge(
    receiver: Receiver, y: Tensor, pilots: Tensor
) -> tuple[Tensor, Detection, BlockFit]:
    """Also return y, with zeros for the blocks that hold NaN or Inf."""
    with warnings.catch_warnings():
        # It counts from the start of the piece. The report names the blocks of the recording.
        warnings.filterwarnings("ignore", "NaN or Inf")
        found: Detection = receiver(y, pilots)
    assert found.valid is not None
    y = torch.where(found.valid[:, None, None], y, 0)
    return y, found, judge(y, pilots, found, receiver.constellation)
