import json
from dataclasses import replace
from pathlib import Path

import pytest

from maed_unfold.cli import evaluate as command
from maed_unfold.evaluation import figures
from maed_unfold.evaluation.counts import Counts
from maed_unfold.evaluation.monte_carlo import MonteCarlo
from maed_unfold.evaluation.scores import COUNTS, LOSSES
from maed_unfold.evaluation.tally import Tally
from maed_unfold.resources import shipped_folder

FILES = sorted((shipped_folder("conf") / "experiment").glob("*.yaml"))
FILES = [path for path in FILES if path.stem not in ("depth", "ofdm_envelope")]  # tested apart
SMALL = ("link.antennas=16", "link.users=4")
# What a receiver under test might do instead of its waterfall, by the SNR past that's middle.
FAULTS = (
    lambda past: 0.99,
    lambda past: 0,
    lambda past: 0.5 if past > 0 else 1e-6,
    lambda past: 0.05 if past > 0 else 0.5,
)


@pytest.fixture
def planned(cli, monkeypatch):
    """Return the results of a command that simulates and writes nothing."""

    def plan(*arguments):
        kept, real = [], command.evaluate
        monkeypatch.setattr(MonteCarlo, "run", lambda *arguments: None)
        monkeypatch.setattr(
            "maed_unfold.cli.attacked.attack", lambda _, link, **k: link.part("training").jammer
        )
        monkeypatch.setattr(
            command,
            "evaluate",
            lambda *a, **k: kept.append(real(*a, **k | {"out": None})) or kept[0],
        )
        cli("evaluate", *arguments, "progress=false", "out=run")
        return kept[0]

    return plan


def steady(rate):
    return Tally(10**8, 32, 32 * (rate > 0), 32 * (rate * 1e8) ** 2, [2e8 * rate] * 16, burst=1)


def invent(counts, case, name, rate, overconfident=False):
    """Fill in a curve, only at SNRs that the plan would simulate."""
    planned = case.curves[name]
    snrs = {*planned.points, *(range(-30, 31, 2) if planned.targets else ())}
    middle = 0 if planned.targets else sorted(snrs)[len(snrs) // 2] - 0.5
    for snr in snrs:
        point = dict.fromkeys(COUNTS, steady(rate(snr - middle)))
        if name in case.calibrated:
            point |= {key: steady(0.1 * (f if overconfident else 1)) for key, f in LOSSES.items()}
        counts.put(case, name, snr, point)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_each_claim_is_undecided_without_counts_and_fails_for_a_faulty_receiver(planned, path):
    if "/grid:" in path.read_text(encoding="utf-8") or path.stem == "coded":
        pytest.importorskip("sionna")
    results = planned(f"experiment={path.stem}")
    plan, sound = results.counts.plan, Counts(results.counts.plan)
    assert set(results.verdicts.values()) == {"undecided"}

    def waterfall(past):
        return min(max(plan.targets[0] * 10 ** (-past / 4), 1e-5), 0.5)

    def verdict(claim, fault):
        case = plan.select(claim.where)[-1]
        faulty = Counts(plan, sound.points | {(case.label, claim.of): {}})
        invent(faulty, case, claim.of, fault, overconfident=True)
        alone = replace(claim, where={"label": case.label})
        return alone.findings(faulty, results.reference)[0].verdict

    for case in plan.cases:
        for name in case.curves:
            invent(sound, case, name, waterfall)
    for claim in results.claims:
        assert any(verdict(claim, fault) == "fails" for fault in (*FAULTS, waterfall)), claim.says


@pytest.mark.parametrize(("name", "verdict"), [("genie_pos", "holds"), ("lmmse", "fails")])
def test_an_experiment_fails_when_its_receiver_is_swapped_for_a_poor_one(
    cli, capsys, monkeypatch, name, verdict
):
    monkeypatch.setattr(figures, "draw", lambda *arguments: None)
    monkeypatch.setattr(figures, "save_figure", lambda *arguments: None)
    small = ("link.antennas=64", "link.users=8", "link.data_slots=64", "snr_db=[2,4,6,8,10,12,14]")
    receivers = f"receivers=[{{name:{name},id:pos}},jl_lmmse]"
    cli("evaluate", "experiment=motivation", *small, receivers, "only=1", "out=run")
    claim = json.loads(Path("run/results.json").read_text())["claims"][1]
    assert (claim["says"][:18], claim["verdict"]) == ("POS is within 2 dB", verdict)
    assert f"{verdict.upper()}: {claim['says']}" in capsys.readouterr().out
    assert claim["says"] in Path("run/summary.md").read_text(encoding="utf-8")


def test_an_experiment_attacks_each_receiver_and_draws_lines(cli):
    cli("evaluate", "experiment=worst_case_flat", "budget=tiny", *SMALL, "receivers=pos", "out=run")
    assert len(list(Path("run/attacks").glob("*/jammer.json"))) == 5
    assert "POS, its worst jammer at" in Path("run/results.csv").read_text(encoding="utf-8")


def test_an_experiment_draws_its_panels_of_both_kinds(cli):
    cli("evaluate", "experiment=floors", "budget=tiny", "budget.cases=1", *SMALL, "out=run")
    assert Path("run/ber.png").read_bytes().startswith(b"\x89PNG")
    verdicts = {c["verdict"] for c in json.loads(Path("run/results.json").read_text())["claims"]}
    assert "holds" not in verdicts


@pytest.mark.parametrize(
    ("name", "constellation", "label"),
    [("secret_pilots", "64qam", "SO-MAED (untrained)"), ("weak_16qam", "qpsk", "SO-MAED")],
)
def test_experiments_take_other_constellations(planned, name, constellation, label):
    results = planned(f"experiment={name}", f"constellation={constellation}")
    assert results.counts.plan.label("so_maed") == label
    assert any("QPSK" in claim.says for claim in results.claims) == (constellation == "qpsk")


def test_the_code_corrects_a_soft_receivers_errors_but_not_a_jammed_ones(cli):
    pytest.importorskip("sionna")
    sizes = ("link.antennas=32", "link.users=8", "snr_db=13", "max_blocks=4")
    cli("evaluate", "code_rate=0.5", "receivers=genie_pos,lmmse", "jammer=data", *sizes, "out=run")
    nulled, jammed = json.loads(Path("run/results.json").read_text())["points"]
    assert nulled["bit_errors"] > 50
    assert (nulled["codeword_errors"], nulled["codeword_trials"]) == (0, 32)
    assert jammed["codeword_rate"] > 0.5
