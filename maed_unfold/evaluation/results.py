"""What `evaluate` returns."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from maed_unfold.errors import InputError, unknown
from maed_unfold.evaluation import paper, stored
from maed_unfold.evaluation.claims import Claim
from maed_unfold.evaluation.counts import Counts, Point
from maed_unfold.evaluation.estimates import Estimate
from maed_unfold.evaluation.layout import lay_out
from maed_unfold.evaluation.plan import Case, Panel
from maed_unfold.evaluation.scores import COUNTS
from maed_unfold.evaluation.tables import Summary
from maed_unfold.evaluation.tally import Tally
from maed_unfold.files.atomic import make_writable_folder, write_text
from maed_unfold.provenance import versions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = {
    "bit": ("bits", "bit_errors", "ber"),
    "transport_block": ("transport_blocks", "transport_block_errors", "bler"),
}


class Results:
    """The counts of an evaluation. Printing it gives its tables and verdicts.

    Args:
        counts: The plan, and the points that were simulated of it.
        title: As for `evaluate`.
        reference: As for `evaluate`.
        claims: As for `evaluate`.
        panels: As for `evaluate`.
        config: As for `evaluate`.

    Attributes:
        seconds: The time spent in the `receivers`, and the `total`.
        timing: For each receiver, its `seconds` and the `blocks` that it took them for.
    """

    def __init__(
        self,
        counts: Counts,
        *,
        title: str = "",
        reference: str | None = None,
        claims: Sequence[Claim] = (),
        panels: Sequence[Panel] | None = None,
        config: dict[str, Any] | None = None,
    ) -> None:
        self.counts, self.title, self.reference = counts, title, reference
        self.claims, self.config = claims, config or {}
        self.panels = lay_out(counts.plan, panels, reference)
        self.seconds = {"receivers": 0.0, "total": 0.0}
        self.timing: dict[str, dict[str, float]] = {}
        self.versions = versions()
        self.finished = False
        # Every finished point causes a save, so what has not changed is encoded once.
        self._encoded: dict[tuple[str, str, float, int], tuple[dict[str, Any], str]] = {}

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of results.csv: one for each simulated point."""
        return [dict(row) for row, _ in self._points()]

    @property
    def verdicts(self) -> dict[str, str]:
        """`holds`, `fails` or `undecided`, by what each claim says."""
        return {claim.says: found[0].verdict for claim, found in self._summary().claims}

    def snr_db(
        self, receiver: str, *, case: str | None = None, target: float | None = None
    ) -> Estimate:
        """Return the SNR at which a receiver reaches an error rate: `.value`, `.low` and `.high`.

        Args:
            receiver: Its key.
            case: The link's label, if there are several.
            target: The error rate. None is the one in the tables.
        """
        return self.counts.snr(self._case(case, receiver), receiver, target)

    def gap_db(
        self, receiver: str, reference: str, *, case: str | None = None, target: float | None = None
    ) -> Estimate:
        """Return how much more SNR a receiver needs than another, on the same blocks.

        Args:
            receiver: Its key.
            reference: The other's key.
            case: The link's label, if there are several.
            target: The error rate. None is the one in the tables.
        """
        return self.counts.gap(self._case(case, receiver, reference), receiver, reference, target)

    def latex(self) -> str:
        """Return a booktabs table of the SNRs at the target rate. Several seeds share a column."""
        return paper.latex_table(self.counts)

    def plot(self) -> "Figure":
        """Draw the figure. It is no figure of pyplot's, so it opens no window."""
        from maed_unfold.evaluation.figures import draw

        return draw(self.counts, self.panels, self.title, self.reference)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write results.json, results.csv, summary.md, ber.png, ber.pdf, table.tex and curves/.

        Args:
            folder: It is created if need be, and must not hold another run's work.
        """
        from maed_unfold.evaluation.figures import save_figure

        folder = Path(folder).expanduser()
        stored.stored_run(folder, self.counts.plan)
        make_writable_folder(folder)
        summary = self._summary()
        self.save_counts(folder, summary.record())
        write_text(folder / "summary.md", summary.markdown())
        write_text(folder / "table.tex", self.latex())
        paper.save_curves(self.counts, folder / "curves")
        save_figure(self.plot(), folder)

    def save_counts(self, folder: Path, findings: dict[str, Any] | None = None) -> None:
        """Write results.json and results.csv alone, as a run does after each point."""
        header = {
            "finished": self.finished,
            "seed": self.counts.plan.seed,
            "versions": self.versions,
            "seconds": self.seconds,
            "timing": self.timing,
            "definitions": self.counts.plan.trial.link.definitions,
            "config": self.config,
            **(findings or {}),
            "plan": self.counts.plan.record(),
            "fingerprints": self.counts.plan.fingerprints,
        }
        points = list(self._points())
        write_text(folder / "results.json", stored.json_text(header, (t for _, t in points)))
        write_text(folder / "results.csv", stored.csv_text([row for row, _ in points]))

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_markdown_(self) -> str:
        return self._summary().markdown()

    def _summary(self) -> Summary:
        return Summary(self.counts, self.claims, self.reference)

    def _case(self, label: str | None, *receivers: str) -> Case:
        plan = self.counts.plan
        cases = {case.label: case for case in plan.cases}
        for name in set(receivers) - set(plan.entries):
            raise unknown("receiver", name, plan.entries)
        if label is None and len(cases) > 1:
            raise InputError(f"There are several cases. Give case= one of: {'; '.join(cases)}.")
        if label is not None and label not in cases:
            raise unknown("case", label, cases)
        return cases[label] if label else plan.cases[0]

    def _points(self) -> Iterator[tuple[dict[str, Any], str]]:
        """Yield each point's row, and its line in the JSON file."""
        for case in self.counts.plan.cases:
            for name in case.curves:
                for snr, point in self.counts.at(case, name).items():
                    key = (case.label, name, snr, point["bit"].blocks)
                    if key not in self._encoded:
                        row = self._row(case, name, snr, point)
                        tallies = {count: vars(tally) for count, tally in point.items()}
                        text = stored.encode({**row, "id": name, "tallies": tallies})
                        self._encoded[key] = row, text
                    yield self._encoded[key]

    def _row(self, case: Case, name: str, snr: float, point: Point) -> dict[str, Any]:
        row = {
            "receiver": self.counts.plan.label(name),
            "jammer": case.settings.get("jammer"),
            "snr_db": snr,
            "blocks": point["bit"].blocks,
            **_columns("bit", point["bit"]),
            "error_blocks": point["bit"].error_blocks,
            "case": case.label,
            **case.shown,
        }
        for count in (count for count in COUNTS if count in point):
            row |= _columns(count, point[count])
        return row | {"snr_definition": case.trial.link.definitions["snr"]}


def _columns(count: str, tally: Tally) -> dict[str, Any]:
    trials, errors, rate = _COLUMNS.get(count) or (
        f"{count}_{word}" for word in ("trials", "errors", "rate")
    )
    low, high = tally.interval()
    return {
        trials: tally.trials,
        errors: tally.errors,
        rate: tally.rate,
        f"{rate}_low": low,
        f"{rate}_high": high,
    }
