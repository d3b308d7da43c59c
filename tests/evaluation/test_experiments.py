import json
from pathlib import Path

import pytest

from maed_unfold.resources import shipped_folder

NAMES = sorted(path.stem for path in (shipped_folder("conf") / "experiment").glob("*.yaml"))


@pytest.mark.parametrize("name", NAMES)
def test_every_experiment_runs_and_judges_its_claims(cli, capsys, name):
    if name == "coded":
        pytest.importorskip("sionna.phy")
    cli("evaluate", f"experiment={name}", "budget=tiny", "out=run")
    stored = json.loads(Path("run/results.json").read_text())
    assert stored["points"]
    assert stored["claims"]
    printed, page = capsys.readouterr().out, Path("run/summary.md").read_text(encoding="utf-8")
    for claim in stored["claims"]:
        assert claim["verdict"].upper() in printed
        assert claim["says"] in page
    assert Path("run/ber.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "constellation", "label"),
    [("secret_pilots", "64qam", "SO-MAED (untrained)"), ("weak_16qam", "qpsk", "SO-MAED")],
)
def test_experiments_take_other_constellations(cli, name, constellation, label):
    choice = (f"experiment={name}", f"constellation={constellation}")
    cli("evaluate", *choice, "budget=tiny", "out=run")
    stored = json.loads(Path("run/results.json").read_text())
    assert label in {point["receiver"] for point in stored["points"]}
    assert any("QPSK" in claim["says"] for claim in stored["claims"]) == (constellation == "qpsk")


def test_the_code_corrects_a_soft_receivers_errors_but_not_a_jammed_ones(cli):
    pytest.importorskip("sionna.phy")
    sizes = ("link.antennas=32", "link.users=8", "snr_db=13", "max_blocks=4")
    cli("evaluate", "code_rate=0.5", "receivers=genie_pos,lmmse", "jammer=data", *sizes, "out=run")
    nulled, jammed = json.loads(Path("run/results.json").read_text())["points"]
    assert nulled["bit_errors"] > 50
    assert (nulled["codeword_errors"], nulled["codeword_trials"]) == (0, 32)
    assert jammed["codeword_rate"] > 0.5
