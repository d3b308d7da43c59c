import codecs
import csv
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import maed_unfold as mu
from maed_unfold.evaluation import Budget, figures
from maed_unfold.files.checkpoints import Checkpoint, write_checkpoint

SCRIPT = str(Path(__file__).parents[2] / "scripts" / "evaluate.py")
SMALL = ("link.antennas=16", "link.users=4", "link.data_slots=16", "progress=false")
BRIEF = (*SMALL, "receivers=lmmse", "max_blocks=2")
# Its points stop after different numbers of batches, odd and even, and at a cap that cuts one.
UNEVEN = (*SMALL, "receivers=pos,genie_pos", "snr_db=8:2:18", "batch_blocks=5", "max_blocks=72")

OWN_RECEIVER = """
import os, time
import maed_unfold as mu

class Mine(mu.GeniePOS):
    def detect(self, *arguments, **told):
        if left := int(os.environ.get("STALL_AT_CALL", 0)):
            os.environ["STALL_AT_CALL"] = str(left - 1)
        if left == 1:
            open("stalled", "w").close()
            time.sleep(600)
        return super().detect(*arguments, **told)
"""


@pytest.fixture(autouse=True)
def without_figures(request, monkeypatch):
    """Drawing takes longer than these runs do."""
    if "figure" not in request.node.name:
        monkeypatch.setattr(figures, "draw", lambda *arguments: None)
        monkeypatch.setattr(figures, "save_figure", lambda *arguments: None)


@pytest.fixture
def own_receiver(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("own/receiver").mkdir(parents=True)
    Path("own/evaluated_receiver.py").write_text(OWN_RECEIVER)
    Path("own/receiver/mine.yaml").write_text("_target_: evaluated_receiver.Mine\nname: mine\n")
    return ("--config-dir", "own", *UNEVEN, "receivers=mine,pos")


def stored(folder="run"):
    return json.loads(Path(folder, "results.json").read_text(), parse_constant=pytest.fail)


def rows(folder="run"):
    with Path(folder, "results.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def contents(folder="run"):
    return {path.name: path.read_bytes() for path in Path(folder).glob("*.*")}


def save_weights(path, alpha=1.0, **link):
    weights = mu.SOMAED("qpsk", layers=3).state_dict() | {"alpha": torch.full((3,), alpha)}
    link = {"antennas": 12, "users": 3, "pilot_slots": 6, "data_slots": 10} | link
    config = {"link": link, "pilots": "dft", "channel": {"name": "rayleigh"}}
    write_checkpoint(Path(path), Checkpoint("so_maed", "qpsk", 3, weights, config, 0))


def test_a_checkpoint_alone_gives_the_table_the_files_and_the_figure(cli, capsys):
    save_weights("my (é) epoch=1.ckpt")
    cli("evaluate", "ckpt=my (é) epoch=1.ckpt", "max_blocks=20")
    (folder,) = Path("outputs").iterdir()
    files, results, table = contents(folder), stored(folder), rows(folder)
    assert set(files) == {
        "results.json",
        "results.csv",
        "summary.md",
        "table.tex",
        "ber.png",
        "ber.pdf",
    }
    assert files["ber.pdf"].startswith(b"%PDF")
    labels = ["SO-MAED", "MAED", "LMMSE", "geniePOS", "JL-SIMO"]
    assert list(dict.fromkeys(row["receiver"] for row in table)) == labels
    columns = "receiver jammer snr_db blocks bits bit_errors ber ber_low ber_high"
    assert list(table[0])[:9] == columns.split()
    for row in table:
        assert int(row["bits"]) == int(row["blocks"]) * 3 * 10 * 2 <= 20 * 60
        assert float(row["ber_low"]) <= float(row["ber"]) <= float(row["ber_high"]) > 0
    config = results["config"]
    assert (config["pilots"], config["link"]["pilot_slots"]) == ("dft", 6)
    assert (results["seed"], config["jammer"]["energy_db"]) == (0, 30)
    assert results["versions"]["torch"].startswith(torch.__version__.split("+")[0])
    assert 0 < results["seconds"]["receivers"] < results["seconds"]["total"]
    assert "SNR in dB at a BER of 1e-3" in capsys.readouterr().out


def test_given_sizes_win_over_the_checkpoints(cli):
    save_weights("a.ckpt", data_slots="${oc.env:HOME}")
    cli("evaluate", "ckpt=a.ckpt", "link.users=8", "snr_db=0", "max_blocks=1", "out=run")
    link = {"antennas": 12, "users": 8, "pilot_slots": None, "data_slots": 128}
    assert stored()["config"]["link"] == link
    with pytest.raises(mu.InputError, match="trained for qpsk"):
        cli("evaluate", "ckpt=a.ckpt", "constellation=16qam")


def test_checkpoints_and_variants_of_one_receiver_are_told_apart(cli):
    save_weights("a.ckpt")
    save_weights("b.ckpt", alpha=-1.0)
    variant = "receivers=[geniePOS,{name:so_maed,id:short,layers:2}]"
    cli("evaluate", "ckpt=[a.ckpt,b.ckpt]", variant, "snr_db=20", "max_blocks=9", "out=run")
    rates = {row["receiver"]: float(row["ber"]) for row in rows()}
    assert list(rates) == [
        "SO-MAED (a.ckpt)",
        "SO-MAED (b.ckpt)",
        "geniePOS",
        "SO-MAED (untrained)",
    ]
    assert rates["SO-MAED (a.ckpt)"] < rates["SO-MAED (b.ckpt)"]


@pytest.mark.parametrize(
    ("typed", "snrs"),
    [("7", [7]), ("0,5,10", [0, 5, 10]), ("-10:5:0", [-10, -5, 0]), ("[0:1:1,40]", [0, 1, 40])],
)
def test_snrs_as_people_type_them(cli, typed, snrs):
    cli("evaluate", *BRIEF, f"snr_db={typed}", "constellation=16-QAM", "out=run")
    assert [float(row["snr_db"]) for row in rows()] == snrs


@pytest.mark.parametrize(("extra", "count"), [((), 2), (("end_curves=true",), 1)])
def test_snrs_that_were_asked_for_are_all_simulated(cli, extra, count):
    cli("evaluate", *BRIEF, "jammer=none", "snr_db=50,60", *extra, "out=run")
    assert [row["bit_errors"] for row in rows()] == ["0"] * count


def test_minus_infinity_is_no_jammer(cli):
    cli("evaluate", *BRIEF, "snr_db=5", "jammer.power_db=-inf", "out=off")
    cli("evaluate", *BRIEF, "snr_db=5", "jammer=none", "out=none")
    assert stored("off")["points"][0]["tallies"] == stored("none")["points"][0]["tallies"]


def test_an_experiment_of_ones_own_as_windows_saves_it(cli):
    text = """# @package _global_
experiment:
  receivers: [{name: lmmse, label: Grüße}, genie_pos]
  snr_db: -10:20:10
  cases:
    - {jammer: [pilot, data], jammer.power_db: 20}
    - {jammer: data, jammer.power_db: 20, receivers: lmmse, cap_snr_db: 30}
  claims:
    - {says: wrong, measure: ratio, of: lmmse, against: genie_pos, snr_db: 10, at_most: 1}
"""
    Path("own/experiment").mkdir(parents=True)
    content = codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode()
    Path("own/experiment/mine.yaml").write_bytes(content)
    cli("evaluate", "--config-dir", "own", "experiment=mine", *SMALL, "max_blocks=200", "out=run")
    simulated = [(row["jammer"], row["receiver"], float(row["snr_db"])) for row in rows()]
    assert len(set(simulated)) == len(simulated) == 9
    assert {("pilot", "geniePOS", -10), ("data", "Grüße", 30)} < set(simulated)
    assert stored()["claims"][0]["verdict"] == "fails"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("max_block=3", "Did you mean 'max_blocks'"),
        ("jammer.energy=3", "Did you mean 'jammer.energy_db'"),
        ("receivers=mead", "Did you mean 'maed'"),
        ("experiment=flors", "Did you mean 'floors'"),
        ("experiment=motivation +experiment.claim=1", "Did you mean 'experiment.claims'"),
        ("experiment=motivation jammer.energy_db=3", "sets jammer itself"),
        ("jammer.energy_db=3 jammer.power_db=3", "exactly one"),
        ("link.antennas=1000000000", "limit of 4096"),
        ("link.users=128", "more than 128 antennas"),
        ("batch_blocks=1000000000", "past the limit"),
        ("max_blocks=0", "at least 1"),
        ("receivers=[]", "no receiver"),
        ("out=file/run", "Cannot write to file/run"),
    ],
)
def test_a_mistake_is_named_before_the_work_starts(cli, arguments, message):
    Path("file").touch()
    with pytest.raises(mu.InputError, match=message):
        cli("evaluate", *arguments.split())
    assert not Path("outputs").exists()


def test_a_finished_run_redraws_its_figure_without_simulating(cli, monkeypatch):
    cli("evaluate", *BRIEF, "snr_db=5", "out=run")
    before = contents()
    Path("run/ber.png").unlink()
    monkeypatch.delattr(mu.Link, "draw")
    cli("evaluate", *BRIEF, "snr_db=5", "out=run")
    assert contents() | {"ber.pdf": None} == before | {"ber.pdf": None}  # a PDF holds its date


def test_a_run_goes_on_with_a_larger_budget_and_refuses_a_smaller_one(cli):
    cli("evaluate", *UNEVEN, "max_blocks=15", "budget.errors=50", "out=run")
    cli("evaluate", *UNEVEN, "out=run")
    cli("evaluate", *UNEVEN, "out=straight")
    assert stored()["points"] == stored("straight")["points"]
    with pytest.raises(mu.InputError, match="max_blocks was 72, is 15"):
        cli("evaluate", *UNEVEN, "max_blocks=15", "out=run")


def test_a_call_and_its_command_give_the_same_counts(cli):
    cli("evaluate", *UNEVEN, "jammer=pilot", "seed=3", "out=run")
    jammer = mu.make_jammer("pilot", energy_db=30)
    link = mu.Link("16qam", antennas=16, users=4, data_slots=16, jammer=jammer)
    receivers = {"POS": mu.POS("16qam"), "geniePOS": mu.GeniePOS("16qam")}
    budget = Budget(batch_blocks=5)
    results = mu.evaluate(receivers, link, range(8, 19, 2), max_blocks=72, seed=3, budget=budget)
    assert {path.name for path in Path().iterdir()} == {"run"}
    results.save("call")
    keys = ("receiver", "snr_db", "blocks", "bit_errors", "ber_low", "ber_high")
    by_call, by_command = ([[row[k] for k in keys] for row in rows(f)] for f in ("call", "run"))
    assert by_call == by_command
    assert [row["bit_errors"] for row in results.rows] == [int(row[3]) for row in by_command]


def test_a_finished_run_of_the_first_release_is_not_simulated_again(cli, monkeypatch):
    Path("run").mkdir()
    old = shutil.copy(Path(__file__).parents[1] / "files/formats/results-v1.json", "old.json")
    shutil.copy(old, "run/results.json")
    monkeypatch.delattr(mu.Link, "draw")
    cli("evaluate", *SMALL[:2], "receivers=genie_pos", "snr_db=10", "max_blocks=4", "out=run")
    assert [row["bit_errors"] for row in rows()] == ["388"]


def test_another_run_never_overwrites_results_or_checkpoints(cli):
    save_weights("a.ckpt")
    command = ("evaluate", "ckpt=a.ckpt", "receivers=[]", "snr_db=5", "max_blocks=2")
    cli(*command, "out=run")
    before = contents()
    with pytest.raises(mu.InputError, match="seed was 0, is 1"):
        cli(*command, "out=run", "seed=1")
    save_weights("a.ckpt", alpha=2.0)
    with pytest.raises(mu.InputError, match="weights was"):
        cli(*command, "out=run")
    with pytest.raises(mu.InputError, match=r"holds a\.ckpt"):
        cli(*command, "out=.")
    assert contents() == before
    assert {path.name for path in Path().iterdir()} == {"a.ckpt", "run"}


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_run_goes_on_to_the_same_counts(cli, own_receiver, stop):
    command = [sys.executable, SCRIPT, *own_receiver, "out=run"]
    with subprocess.Popen(
        command,
        env=os.environ | {"STALL_AT_CALL": "20"},
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not Path("stalled").exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(stop)
        message = process.communicate()[1]
    if stop != signal.SIGKILL:
        assert process.returncode == 128 + stop
        assert "repeat with out=run" in message
        assert "Traceback" not in message
    saved = len(stored()["points"])
    cli("evaluate", *own_receiver, "out=run")
    cli("evaluate", *own_receiver, "out=straight")
    assert 0 < saved < len(rows())
    assert stored()["points"] == stored("straight")["points"]


def test_two_processes_give_the_counts_of_one(cli, own_receiver):
    cli("evaluate", *own_receiver, "out=one")
    cli("evaluate", *own_receiver, "out=two", "processes=2", "device=cpu")
    assert {int(row["blocks"]) % 10 for row in rows("one")} == {0, 5, 2}
    assert stored("two")["points"] == stored("one")["points"]


def test_torchrun_gives_the_same_counts_in_one_new_folder(cli):
    cli("evaluate", *UNEVEN, "device=cpu", "out=one")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    subprocess.run(
        [sys.executable, *torchrun, f"--master-port={port}", SCRIPT, *UNEVEN, "device=cpu"],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        check=True,
    )
    (folder,) = Path("outputs").iterdir()
    assert stored(folder)["points"] == stored("one")["points"]


def test_a_sweep_runs_through_submitit(cli, own_receiver):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    launcher = ("-m", "hydra/launcher=submitit_local", "jammer=pilot,data", "out=sweep")
    settings = ("--config-dir", "own", *SMALL, "receivers=[mine]", "snr_db=[5]", "max_blocks=2")
    subprocess.run([sys.executable, SCRIPT, *launcher, *settings], check=True)
    cli("evaluate", *settings, "jammer=data", "out=run")
    assert rows("sweep/0")[0]["jammer"] == "pilot"
    assert rows("sweep/1") == rows()
