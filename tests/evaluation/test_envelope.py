import csv
import json
from pathlib import Path

import pytest

import maed_unfold as mu
from maed_unfold.evaluation import envelope
from maed_unfold.evaluation.envelope import EnvelopeClaim, EnvelopeResults
from maed_unfold.evaluation.plan import Entry
from maed_unfold.link.envelope import Envelope, EnvelopeCase, genie_threshold, lost_blocks

RUN = ("evaluate", "experiment=ofdm_envelope", "receivers=[g_maed,irc_loaded]", "only=core")


def test_a_run_reports_goes_on_and_refuses_other_settings(cli, capsys, monkeypatch):
    cli(*RUN[:2], "receivers=irc_loaded", RUN[3], "seed=1003", "max_blocks=1", "out=run")
    cli(*RUN, "seed=1003", "max_blocks=1", "out=run")
    first = json.loads(Path("run/envelope.json").read_text())["slots"]
    cli(*RUN, "seed=1003", "max_blocks=2", "out=run")
    assert json.loads(Path("run/envelope.json").read_text())["slots"].items() > first.items()
    with Path("run/envelope.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 12 and not any(float(r["lost"]) for r in rows if r["receiver"] == "g_maed")
    assert "UNDECIDED: G-MAED loses at most 6 %" in capsys.readouterr().out
    with pytest.raises(mu.InputError, match="margins_db was"):
        cli(*RUN, "experiment.margins_db=[5]", "out=run")


def test_the_threshold_is_where_the_genie_begins_to_decode():
    link = EnvelopeCase.of("core", 1004).link()
    frames, genie = (
        link.draw(1, 0, 1004),
        mu.nr.PUSCHReceiver(link.configs, mu.GenieLMMSE(), dmrs_reference="standard"),
    )
    threshold = genie_threshold(link, frames)
    assert [lost_blocks(genie.run(frames.at_snr(threshold + d)), frames) for d in (-2, 0)] == [1, 0]


@pytest.mark.parametrize(
    ("claim", "verdict"),
    [
        ({"measure": "lost", "at_most": 20}, "holds"),
        ({"measure": "lost", "at_most": 10}, "undecided"),
        ({"measure": "lost", "at_most": 5}, "fails"),
        ({"measure": "ratio", "at_most": 0.4, "against": "other"}, "holds"),
        ({"measure": "excess", "at_most": -50, "against": "other"}, "fails"),
        ({"measure": "rise", "at_most": 0, "group": "each"}, "holds"),
        ({"measure": "llr_gain", "at_most": 40}, "fails"),
    ],
)
def test_claims_count_slots(tmp_path, monkeypatch, claim, verdict):
    def measure(entries, family, seed, margins):
        shared = {"family": family, "seed": seed, "entropy": [1.0, 0.5]}
        lost = {"mine": seed % 10 == 0, "other": seed % 2 == 0}
        return [shared | {"receiver": key, "lost": lost[key]} for _ in margins for key in entries]

    monkeypatch.setattr(envelope, "measure", measure)
    monkeypatch.setattr(envelope, "_RESAMPLES", 100)
    results = EnvelopeResults(dict.fromkeys(("mine", "other"), Entry(mu.IRC())), [3, 10], tmp_path)
    results.run([("core", seed) for seed in range(400)], False)
    assert results.claims_table([EnvelopeClaim("it is so", of="mine", **claim)])[1][3] == verdict


def test_the_envelope_trains_a_receiver_with_its_decoder():
    scenario = mu.Scenario(Envelope(jammed=True, most_samples=8), (-2, -1))
    assert "decoder" in scenario.draw(1, 0, "cpu").feedback()
    brief = {"blocks_per_epoch": 2, "validation_blocks": 1, "batch_sizes": 1, "max_epochs": 1}
    seen = []

    def loss(layers, batch):
        seen.append(len(layers))
        return mu.cross_entropy(layers[-1], batch)

    mu.train(mu.GMAED(2), scenario, loss=loss, progress=False, **brief)
    assert seen == [2] * 4
