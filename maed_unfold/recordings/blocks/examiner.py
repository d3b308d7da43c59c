"""Detects and judges one piece of flat blocks."""

from dataclasses import dataclass, replace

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
from maed_unfold.recordings.examiner import Examiner, Judgement, quietly, score_bits
from maed_unfold.recordings.reporting.users import Verdict
from maed_unfold.recordings.task import FrameBatch


@dataclass(frozen=True)
class BlockExaminer(Examiner):
    """A batch's `frame` is its pilots, (U, T) or (n, U, T)."""

    receiver: Receiver
    calibration: Calibration
    absent: Tensor  # (U,), the users who seem absent from the whole recording

    def judge(self, batch: FrameBatch, clipped: Tensor, shown: Tensor) -> Judgement:
        raw, pilots = batch.received.values.to(self.device), batch.frame.to(self.device)
        valid, y = raw.isfinite().all(2).all(1), self.calibration.apply(raw)
        clipped = clipped[:, self.calibration.live.to(self.device)]
        first = self._judged(y, pilots, clipped)
        y = torch.where(valid[:, None, None], y, 0)
        found, fit, power = without_absent_users(
            first,
            pilots,
            self.absent.to(self.device),
            lambda rows, own: self._judged(y[rows], own, clipped[rows]),
        )
        each = vars(self._uncalibrated(found)) | {
            "evm": fit.error.median(1).values.sqrt(),
            "verdict": fit.verdict,
            "sinr_db": -10 * torch.maximum(fit.error, fit.noise).clamp(min=1e-20).log10(),
            "stream_evm": fit.error.sqrt(),
            "stream_power": power,
        }
        mask = torch.ones_like(found.bits[0], dtype=torch.bool)
        sums = score_bits(each, batch.bits, mask, self.receiver.constellation.modulate)
        data, symbols = fit.equalised[..., pilots.shape[-1] :], {}
        sums |= drift_sums(data, (fit.verdict != Verdict.FITS) & valid[:, None])
        if shown.any():
            before = unmitigated(y[shown], pilots[shown] if pilots.ndim == 3 else pilots)[0]
            symbols = {"before": before, "after": data[shown]}
        return Judgement(each, sums, symbols)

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


def detect_and_judge(
    receiver: Receiver, y: Tensor, pilots: Tensor
) -> tuple[Tensor, Detection, BlockFit]:
    """Also return y, with zeros for the blocks that hold NaN or Inf."""
    with quietly():
        found: Detection = receiver(y, pilots)
    assert found.valid is not None
    y = torch.where(found.valid[:, None, None], y, 0)
    return y, found, judge(y, pilots, found, receiver.constellation)
