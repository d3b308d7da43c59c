"""The simulation loop. Every process runs it, on its share of each round of batches."""

import copy
import math
import time
from collections import ChainMap, Counter
from collections.abc import Callable

import torch

from maed_unfold.distributed import ProcessGroup
from maed_unfold.evaluation import search
from maed_unfold.evaluation.counts import Counts, Point
from maed_unfold.evaluation.plan import Case, StopRule
from maed_unfold.evaluation.tally import Tally
from maed_unfold.link.base import Score
from maed_unfold.randomness import derive_seed

Key = tuple[str, float]
"""A receiver and an SNR."""
Scores = dict[Key, dict[str, Score]]

_MOST_BATCHES_A_ROUND = 8


class MonteCarlo:
    """Batch n has the same seed in every case and at every SNR, and batches count in order.

    So comparisons are paired, and the counts depend neither on the number of processes nor on
    where a run was interrupted.
    """

    def __init__(self, counts: Counts, group: ProcessGroup) -> None:
        self.counts, self.plan, self.group = counts, counts.plan, group
        self.seconds: dict[str, float] = dict.fromkeys(self.plan.entries, 0.0)
        self.blocks: Counter[str] = Counter()
        # It hears of the case, the SNR, the blocks, and about what share of the case is done.
        self.on_round: Callable[[Case, float, int, float], None] = lambda *progress: None
        self.on_points: Callable[[], None] = lambda: None

    def run(self, cases: list[Case]) -> None:
        """Add all that is missing of these cases."""
        for entry in self.plan.entries.values():
            entry.receiver.to(self.group.device).eval()
        for case in cases:
            trial = case.trial
            try:
                case.trial = copy.copy(trial)
                case.trial.open(self.group.device, self.plan.decoder)
                for snr in case.snrs:
                    self._run_points(case, snr)
                while goals := self._search_goals(case):
                    self._extend(case, goals)
            finally:
                case.trial = trial

    def _run_points(self, case: Case, snr: float) -> None:
        """Simulate one of the fixed SNRs, until each receiver has met its rule."""
        running = {(name, snr): self._start(case, name, snr) for name in self._due(case, snr)}
        starts = {key: point["bit"].blocks if point else 0 for key, point in running.items()}
        size = self.plan.budget.batch(case.trial)
        first = min(starts.values(), default=0) // size
        parts = 1 + any(curve.targets for curve in case.curves.values())
        share = case.snrs.index(snr) / len(case.snrs) / parts
        while running:
            self.on_round(case, snr, first * size, share)
            batches = range(first, first + self._round_length(case, first, running))
            caps = {key: self._cap(case, key[0]) for key in running}
            # On a flat link, a cap that no receiver passes cuts the last batch short.
            most = max(self._cap(case, name) for name in case.curves)
            drawn = batches.stop * size if case.trial.is_grid else most
            scores = self._run_round(case, batches, starts, caps, drawn)
            before = len(running)
            for key, point in list(running.items()):
                for batch in (batch for batch in scores if key in batch):
                    _add(point, batch[key])
                    if self._is_finished(point, case, *key):
                        self.counts.put(case, *key, running.pop(key))
                        break
            if len(running) < before:
                self.on_points()
            first = batches.stop

    def _start(self, case: Case, name: str, snr: float) -> Point:
        """Return what a smaller budget left of a point, if its blocks are those of this one."""
        point = self.counts.at(case, name).get(snr, {})
        is_cut = point and point["bit"].blocks % self.plan.budget.batch(case.trial)
        return {} if is_cut and not case.trial.is_grid else copy.deepcopy(point)

    def _due(self, case: Case, snr: float) -> list[str]:
        def is_due(name: str, rule: StopRule) -> bool:
            points = self.counts.at(case, name)
            if snr in points:
                return not self._is_finished(points[snr], case, name, snr)
            return rule != StopRule.CURVE or not self._has_ended(case, name, snr)

        planned = ((name, curve.points) for name, curve in case.curves.items())
        return [name for name, rules in planned if snr in rules and is_due(name, rules[snr])]

    def _has_ended(self, case: Case, name: str, snr: float) -> bool:
        curve = self.counts.curve(case, name)
        lower = (curve[s] for s in case.curves[name].points if s < snr and s in curve)
        return any(self.plan.budget.ends_curve(tally, case.trial) for tally in lower)

    def _cap(self, case: Case, name: str) -> int:
        return self.plan.budget.cap(case.trial, case.curves[name].effort)

    def _is_finished(self, point: Point, case: Case, name: str, snr: float) -> bool:
        budget, main = self.plan.budget, point[case.trial.main_count]
        if main.blocks >= self._cap(case, name):
            return True
        if case.curves[name].points[snr] == StopRule.CAP:
            return False
        # An impersonated user's errors must not cut the other users' curve short.
        any_errors = case.trial.main_count == "transport_block"
        tallies = (main, point.get("others", main))
        return all(budget.is_met(tally, any_errors=any_errors) for tally in tallies)

    def _round_length(self, case: Case, done: int, running: dict[Key, Point]) -> int:
        """Return how many batches all processes take before they meet, after `done` batches.

        A meeting waits for the slowest, and batches past a point's end are wasted. So a round
        goes half of the way to the nearest end that the errors so far foretell.
        """
        size = self.group.size
        if size == 1 or done == 0 or case.trial.is_grid:
            return size
        errors = max([1, *(p[case.trial.main_count].errors for p in running.values() if p)])
        left = done * (self.plan.budget.errors / errors - 1)
        return size * int(min(max(left / (2 * size), 1), _MOST_BATCHES_A_ROUND))

    def _search_goals(self, case: Case) -> dict[Key, int]:
        """Return the points that the searches want next, and how many blocks each should have."""
        goals: dict[Key, int] = {}
        size = self.plan.budget.batch(case.trial)
        for name, planned in case.curves.items():
            curve = self.counts.curve(case, name)
            if len(curve) >= (self.plan.budget.snr_points or math.inf):
                continue
            for target in planned.targets:
                # Errors r times as rare get √r times the blocks, and r times if need be.
                more = round(math.sqrt(max(1, case.trial.target / target)))
                blocks, step = more * self._cap(case, name), planned.step_db
                if wanted := search.next_points(curve, target, blocks, step, size, reserve=more):
                    goals |= {(name, snr): goal for snr, goal in wanted.items()}
                    break
        # Those that are furthest behind go first, so that many share each draw.
        held = {key: self._blocks_held(case, key) for key in goals}
        return {key: goal for key, goal in goals.items() if held[key] == min(held.values())}

    def _blocks_held(self, case: Case, key: Key) -> int:
        point = self.counts.at(case, key[0]).get(key[1])
        return point["bit"].blocks if point else 0

    def _extend(self, case: Case, goals: dict[Key, int]) -> None:
        starts = {key: self._blocks_held(case, key) for key in goals}
        size = self.plan.budget.batch(case.trial)
        batches = range(min(starts.values()) // size, math.ceil(max(goals.values()) / size))
        ((name, snr), start), *_ = starts.items()
        self.on_round(case, snr, start, min(start / self._cap(case, name), 0.9))
        scores = self._run_round(case, batches, starts, goals, batches.stop * size)
        for name, snr in goals:
            point = copy.deepcopy(self.counts.at(case, name).get(snr, {}))
            for batch in scores:
                _add(point, batch.get((name, snr), {}))
            self.counts.put(case, name, snr, point)
        self.on_points()

    def _run_round(
        self, case: Case, batches: range, starts: dict[Key, int], stops: dict[Key, int], drawn: int
    ) -> list[Scores]:
        """Share out the batches. Each point counts those of their blocks from start to stop."""
        size, rank, ranks = self.plan.budget.batch(case.trial), self.group.rank, self.group.size
        # The batches that are left over after an even deal are shared out by their points.
        dealt, mine = len(batches) - len(batches) % ranks, []
        for index, batch in enumerate(batches):
            first = batch * size
            keys = [k for k, stop in stops.items() if first < stop and starts[k] < first + size]
            if index >= dealt:
                keys = keys[(rank - index) % ranks :: ranks]
            elif index % ranks != rank:
                keys = []
            parts = {key: slice(max(starts[key] - first, 0), stops[key] - first) for key in keys}
            mine.append(self._simulate(case, batch, min(size, drawn - first), parts))
        return [dict(ChainMap(*shares)) for shares in zip(*self.group.gather(mine), strict=True)]

    @torch.no_grad()
    def _simulate(self, case: Case, batch: int, blocks: int, parts: dict[Key, slice]) -> Scores:
        scores: Scores = {}
        snrs = sorted({snr for _, snr in parts})
        if not snrs:
            return scores
        seed = derive_seed("evaluation", self.plan.seed, batch)
        draws = case.trial.draw(blocks, snrs, seed)
        for snr, sent in zip(snrs, draws, strict=True):
            for name in (name for name, other in parts if other == snr):
                entry = self.plan.entries[name]
                receive = case.trial.prepare(entry.receiver, sent, entry.feedback)
                start = self._now()
                found = receive(sent[0])
                self.seconds[name] += self._now() - start
                self.blocks[name] += blocks
                scores[name, snr] = {
                    key: score._replace(errors_per_block=score.errors_per_block[parts[name, snr]])
                    for key, score in case.trial.score(found, sent, name in case.calibrated).items()
                }
        return scores

    def _now(self) -> float:
        if self.group.device.type == "cuda":
            torch.cuda.synchronize(self.group.device)
        return time.perf_counter()


def _add(point: Point, scores: dict[str, Score]) -> None:
    for key, (trials, errors, burst) in scores.items():
        point.setdefault(key, Tally(trials, burst=burst)).add(errors)
