"""The search through a capture, piece by piece."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import torch
from torch import Tensor

from maed_unfold.files.captures import Capture
from maed_unfold.phy.waveform import Waveform
from maed_unfold.recordings.frames import read_padded
from maed_unfold.recordings.synchronisation.refinement import Refiner
from maed_unfold.recordings.synchronisation.scan import Scanner
from maed_unfold.recordings.synchronisation.significance import PilotTest, least_score
from maed_unfold.recordings.synchronisation.templates import Templates

PIECE_VALUES = 2**20  # samples times antennas
KEPT_VERDICTS = 256  # for the proposals that wait at the end of a piece
# A frame has ended where the power is under this share of that at its start.
SILENCE = 0.25


@dataclass(frozen=True, eq=False)
class Proposal:
    """A place at which the scan sees the pilots."""

    start: int
    waveform: int
    offset: int  # an index of the offsets that are tried
    height: float  # the scan's statistic, which ranks a frame above its sidelobes
    dc: Tensor  # (B,)


@dataclass(frozen=True)
class Match:
    """A frame that passed the test."""

    start: int
    waveform: int
    offset: float  # subcarrier spacings
    score: float
    height: float  # the proposal's
    dc: Tensor  # (B,)


class Search:
    """The three stages for one array and the waveforms that it may receive."""

    def __init__(
        self, waveforms: Sequence[Waveform], antennas: int, device: torch.device | str = "cpu"
    ) -> None:
        self.templates = templates = Templates(waveforms, antennas)
        self.device = device
        self.scanner = Scanner(templates, device)
        self.tests = [PilotTest(each, len(templates.antennas), device) for each in waveforms]
        self.refiners = [Refiner(templates, k, device) for k in range(len(waveforms))]
        self.refused: dict[int, Match] = {}  # the proposals that failed the test, by their start
        self.shorter: set[int] = set()  # the starts of packets that end before a frame would
        self.least_score = least_score(templates)
        self.piece = max(PIECE_VALUES // max(antennas, templates.rows), 2 * templates.frame_length)

    def frames(
        self,
        capture: Capture,
        within: tuple[int, int],
        progress: Callable[[int], object] | None = None,
    ) -> Iterator[Match]:
        """Yield the frames that reach into a range without gaps, in order."""
        (low, high), length = within, self.templates.frame_length
        earliest = low - self.scanner.last_lag * self.templates.step - self.templates.length
        pending: list[Proposal] = []
        examine = lru_cache(KEPT_VERDICTS)(partial(self._examined, capture, within))
        ended = partial(self._ends_before, capture, within)
        last: list[Match] = []
        for start in range(earliest, high, self.piece):
            stop = min(start + self.piece, high)
            pending += self._proposals(capture, within, start, stop)
            # A later match can still displace one that it overlaps, and so free that one's rival.
            settled = stop - 2 * length if stop < high else math.inf
            for frame in self._best_apart(pending, last, examine, ended):
                if frame.start < settled:
                    yield frame
                    last = [frame]
            pending = [each for each in pending if each.start >= settled - length]
            if progress:
                progress(max(stop, low) - max(start, low))

    def _proposals(
        self, capture: Capture, within: tuple[int, int], start: int, stop: int
    ) -> list[Proposal]:
        """Return those that start in a range, sidelobes among them."""
        templates = self.templates
        end = start + self.scanner.span(stop - start) + templates.delays[-1] + templates.step
        samples = self._read(capture, within, start, end)
        inside = samples[:, max(within[0] - start, 0) : within[1] - start]
        dc = dc_offset(inside)
        if dc.any():
            inside -= dc[:, None]
        snapshots = templates.snapshots(_normalised(samples))
        columns = (each.tolist() for each in self.scanner.propose(snapshots, stop - start))
        start, dc = start + templates.delays[-1] // 2, dc.cpu()
        return [
            Proposal(start + lag, waveform, offset, height, dc)
            for lag, waveform, offset, height in zip(*columns, strict=True)
        ]

    def _read(
        self,
        capture: Capture,
        within: tuple[int, int],
        start: int,
        stop: int,
        dc: Tensor | None = None,
    ) -> Tensor:
        samples = read_padded(capture, start, stop, within)
        if dc is not None:
            samples[:, max(within[0] - start, 0) : max(within[1] - start, 0)] -= dc[:, None]
        torch.view_as_real(samples).nan_to_num_(0, 0, 0)
        return samples.to(self.device)

    def _best_apart(
        self,
        proposals: list[Proposal],
        earlier: list[Match],
        examine: Callable[[Proposal], Match | None],
        ended: Callable[[Match, Proposal], bool],
    ) -> list[Match]:
        """Return the frames after `earlier`, in order.

        Of two that overlap the higher stays, unless it is a shorter packet that has `ended`.
        """
        kept = list(earlier)
        for proposal in sorted(proposals, key=lambda each: -each.height):
            refiner = self.refiners[proposal.waveform]
            # Frames may follow each other at once, and each start is known to about a prefix.
            slack = 2 * refiner.reach
            rivals = [f for f in kept if self._overlap(proposal, f, slack + refiner.radius)]
            if any(proposal.start < frame.start for frame in earlier) or not all(
                all(frame is not each for each in earlier) and ended(frame, proposal)
                for frame in rivals
            ):
                continue
            match = examine(proposal)
            others = [frame for frame in kept if all(frame is not each for each in rivals)]
            if match and not any(self._overlap(match, frame, slack) for frame in others):
                kept = [*others, match]
                self.shorter |= {frame.start for frame in rivals}
        return sorted(kept[len(earlier) :], key=lambda each: each.start)

    def _ends_before(
        self, capture: Capture, within: tuple[int, int], frame: Match, later: Proposal
    ) -> bool:
        """Say whether silence precedes pilots that lie within a frame, and are about as clear."""
        waveform = self.templates.waveforms[frame.waveform]
        size, sent = waveform.fft_size, waveform.grid.occupied.any(1)
        if (
            later.start < frame.start + 4 * size
            or 2 * later.height < frame.height
            or not sent.all()
        ):
            return False
        # Training fields that the description leaves out may come before the later pilots.
        samples = self._read(capture, within, frame.start, later.start, frame.dc)
        powers = _normalised(samples).abs().square().sum(0).unfold(0, size // 2, size // 2).mean(1)
        return bool(powers[-12:].min() < SILENCE * powers[:6].median())

    def _overlap(self, one: Proposal | Match, other: Match, slack: int) -> bool:
        first = one if one.start < other.start else other
        length = self.templates.waveforms[first.waveform].length
        return abs(one.start - other.start) < length - min(slack, length // 2)

    def _examined(
        self, capture: Capture, within: tuple[int, int], proposal: Proposal
    ) -> Match | None:
        """Refine a proposal, and return it if it passes the test."""
        refiner, start, dc = self.refiners[proposal.waveform], proposal.start, proposal.dc
        samples = self._read(capture, within, start - refiner.before, start + refiner.after, dc)
        samples = _normalised(samples[self.templates.antennas])
        white = refiner.whitened(samples)
        coarse = self.templates.offsets[proposal.offset]
        first, strongest, offset = refiner(white, coarse)
        test = self.tests[proposal.waveform]
        score = test(white, strongest, coarse)
        if not score > self.least_score:
            # The neighbours of a short frame can draw the refinement away. And pilots that are
            # narrower than the whitening resolves are taken for a tone by it, and blurred.
            first, strongest, offset = refiner.radius, refiner.radius, coarse
            narrow = test.templates.subbands * test.templates.width < self.templates.width
            score = test(samples[:, refiner.order :] if narrow else white, strongest, coarse)
        if not score > self.least_score:
            self.refused[start] = Match(
                start, proposal.waveform, offset, score, proposal.height, dc
            )
            return None
        length = self.templates.waveforms[proposal.waveform].length
        offset = refiner.by_prefixes(samples[:, refiner.order + first :][:, :length], offset)
        return Match(
            start - refiner.radius + first, proposal.waveform, offset, score, proposal.height, dc
        )


def dc_offset(samples: Tensor) -> Tensor:
    """Return the mean (B,) of samples (B, count), or zeros if chance explains it.

    The mean of a short capture is mostly the data on the middle subcarrier, which must stay. By
    chance, count · mᴴ C⁻¹ m is about B, times the oversampling.
    """
    antennas, count = samples.shape
    if count <= 2 * antennas:
        return samples.new_zeros(antennas)
    mean = samples.mean(1)
    some = samples[:, :: max(1, count // (256 * antennas))].to(torch.complex128)
    covariance = some @ some.mH / some.shape[1]
    covariance.diagonal().mul_(1 + 1e-9).add_(1e-100)
    whitened = torch.linalg.solve(covariance, mean.to(some.dtype))
    evidence = count * torch.vdot(mean.to(some.dtype), whitened).real
    return mean if evidence > 4 * antennas + 20 else torch.zeros_like(mean)


def _normalised(samples: Tensor) -> Tensor:
    """Scale in place, so that powers fit single precision in any unit."""
    parts = torch.view_as_real(samples)
    least, most = parts.aminmax()
    parts /= torch.maximum(-least, most).clamp_min(1e-37)
    return samples
