import json
from pathlib import Path

import pytest

from maed_unfold.resources import shipped_folder

NAMES = sorted(path.stem for path in (shipped_folder("conf") / "experiment").glob("*.yaml"))


@pytest.mark.parametrize("name", NAMES)
def test_every_experiment_runs_and_judges_its_claims(cli, capsys, name):
    if name == "coded":
        pytest.importorskip("sionna.phy")
    cli("evaluate", f"experiment={name}", "budget=tiny", "max_blocks=1", "out=run")
    stored = json.loads(Path("run/results.json").read_text())
    assert {point["case"] for point in stored["points"]} == set(stored["plan"]["cases"])
    assert stored["claims"]
    printed, page = capsys.readouterr().out, Path("run/summary.md").read_text(encoding="utf-8")
    for claim in stored["claims"]:
        assert claim["verdict"].upper() in printed
        assert claim["says"] in page
    assert Path("run/ber.png").read_bytes().startswith(b"\x89PNG")


def test_the_code_corrects_a_soft_receivers_errors_but_not_a_jammed_ones(cli):
    pytest.importorskip("sionna.phy")
    sizes = ("link.antennas=32", "link.users=8", "snr_db=13", "max_blocks=4")
    cli("evaluate", "code_rate=0.5", "receivers=genie_pos,lmmse", "jammer=data", *sizes, "out=run")
    nulled, jammed = json.loads(Path("run/results.json").read_text())["points"]
    assert nulled["bit_errors"] > 50
    assert (nulled["codeword_errors"], nulled["codeword_trials"]) == (0, 32)
    assert jammed["codeword_rate"] > 0.5
