import csv
import json
import resource
import signal
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import maed_unfold as mu
from maed_unfold.distributed import ProcessGroup
from maed_unfold.evaluation import Entry
from maed_unfold.evaluation.counts import Counts
from maed_unfold.evaluation.figures.styles import receiver_styles
from maed_unfold.evaluation.monte_carlo import MonteCarlo
from maed_unfold.evaluation.stored import read_results

STORED = Path(__file__).parents[1] / "files" / "formats" / "results-v1.json"
AWKWARD_NAMES = ['=cmd("x"), é', r"_mine $\frac{$ 50% | <b>"]


@pytest.fixture
def results(make_plan):
    receivers = zip("ab", (mu.LMMSE("qpsk"), mu.GeniePOS("qpsk")), AWKWARD_NAMES, strict=True)
    counts = Counts(make_plan({key: Entry(*one) for key, *one in receivers}, [0, 30, 40]))
    MonteCarlo(counts, ProcessGroup(torch.device("cpu"))).run(counts.plan.cases)
    return mu.Results(counts, title=AWKWARD_NAMES[1])


def test_points_survive_saving(results, tmp_path):
    results.save_counts(tmp_path)
    assert read_results(tmp_path / "results.json").points == results.counts.points


def test_no_errors_give_a_bound_and_a_skipped_point_no_row(results, tmp_path):
    results.save_counts(tmp_path)
    with (tmp_path / "results.csv").open(encoding="utf-8") as file:
        *_, last = rows = list(csv.DictReader(file))
    assert [row["snr_db"] for row in rows] == ["0.0", "30.0", "40.0", "0.0", "30.0"]
    assert last["bit_errors"] == "0"
    assert float(last["ber_high"]) == pytest.approx(3 / int(last["blocks"]) / 8, rel=0.04)
    assert "<7.3e-03" in str(results)
    curves = results.plot().axes[0].lines
    assert all(min(line.get_ydata()) > 0 for line in curves)


def test_names_stay_plain_text(results, tmp_path):
    results.save(tmp_path)  # read as mathematics, the second name would raise here
    with (tmp_path / "results.csv").open(encoding="utf-8") as file:
        names = {row["receiver"] for row in csv.DictReader(file)}
    assert names == {f"'{AWKWARD_NAMES[0]}", AWKWARD_NAMES[1]}
    assert r"\$\\frac{\$ 50% \| \<b>" in (tmp_path / "summary.md").read_text(encoding="utf-8")
    assert [text.get_text() for text in results.plot().legends[0].get_texts()][:2] == AWKWARD_NAMES


def test_a_receiver_keeps_its_style_and_no_two_share_a_marker(make_plan):
    kinds = (mu.SOMAED, mu.MAED, mu.LMMSE, mu.POS, mu.GeniePOS, mu.JLLMMSE, mu.JLSIMO, mu.KnownData)
    receivers = {kind.label: kind("qpsk") for kind in kinds} | {"again": mu.MAED("qpsk")}
    styles = receiver_styles(make_plan(receivers, [0.0]))
    assert len({style["marker"] for style in styles.values()}) == len(receivers)
    assert receiver_styles(make_plan({"x": mu.POS("qpsk")}, [0.0]))["x"] == styles["POS"]


def test_a_write_that_runs_out_of_room_leaves_the_old_files(results, tmp_path):
    results.save_counts(tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.rglob("*.*")}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
    try:
        with pytest.raises(mu.InputError, match=r"Cannot write .*results\.json"):
            results.save(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert {path.name: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_the_first_format_version_still_opens():
    stored = read_results(STORED)
    (row,) = stored.header["points"]
    tally = stored.points["barrage jammer, ρE = 30 dB", "genie_pos"][10.0]["bit"]
    assert (tally.errors, tally.trials, tally.burst) == (row["bit_errors"], row["bits"], 256)
    assert replace(tally, burst=1e-9).interval() == pytest.approx((row["ber_low"], row["ber_high"]))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: "[1]", "another program"),
        (lambda text: json.dumps(json.loads(text) | {"format_version": 99}), "Upgrade"),
        (lambda text: text.replace('"groups": [', '"groups": [1, '), "damaged"),
        (lambda text: text.replace('"plan"', '"plant"'), "damaged"),
    ],
)
def test_a_broken_file_is_named(tmp_path, damage, message):
    path = tmp_path / "results.json"
    path.write_text(damage(STORED.read_text()))
    with pytest.raises(mu.InputError, match=rf"results\.json.*{message}"):
        read_results(path)
