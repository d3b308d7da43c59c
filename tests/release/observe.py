"""What a program sees of this package. Run at a release, it writes the record beside this file:

python -m tests.release.observe COMMIT
"""

import contextlib
import inspect
import io
import json
import pkgutil
import sys
from pathlib import Path

import numpy as np
import torch
import yaml

import maed_unfold as mu
from maed_unfold.cli.main import COMMANDS, run
from maed_unfold.resources import shipped_folder

HERE = Path(__file__).parent
DOCUMENTED_PATHS = (
    "maed_unfold.files.pools.mmwave",
    "maed_unfold.files.channels.read_channels",
    "maed_unfold.link.pool.ChannelPool",
    "maed_unfold.link.tr38901.tr38901",
)
JAMMERS = ("barrage", "pilot", "data", "sparse", "switching", "impersonating", "data_dependent")
DRAWS = (*JAMMERS, "none", "dft", "random", "64qam", "mmwave", "pool", "complex128")
UNTRAINED = ("LMMSE", "JLLMMSE", "POS", "GeniePOS", "JLSIMO", "KnownData", "MAED", "SOMAED")


GRID_JAMMERS = ("none", "barrage", "pilot", "data", "sparse", "partial_band", "scattered", "tone")
GRID_JAMMERS += ("sweep", "neighbour", "spoofing")
GRID_BASELINES = ("GenieLMMSE", "IRC", "LSLMMSE")


def signature(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures(path):
    """Give the signature of a public name, and of each public method that a class adds."""
    thing = pkgutil.resolve_name(path)
    if inspect.ismodule(thing):
        return {k: v for name in thing.__all__ for k, v in signatures(f"{path}.{name}").items()}
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return {}
    found = {path: signature(thing)}
    for name, member in inspect.getmembers(thing, inspect.isfunction):
        if name[0] != "_" and member.__module__.startswith("maed_unfold"):
            found[f"{path}.{name}"] = signature(member)
    return found


def instances():
    link = mu.Link("qpsk", antennas=8, users=2, jammer=mu.make_jammer("sparse", energy_db=30))
    parts = {"Link": link, "Jammer": link.jammer, "Constellation": link.constellation}
    grid = mu.GridLink(mu.make_grid(subcarriers=24), jammer=mu.make_grid_jammer("sparse"))
    parts |= {"GridLink": grid, "Grid": grid.grid, "GridJammer": grid.jammer, "Flaws": grid.flaws}
    parts |= {"Waveform": grid.waveform, "Multipath": grid.channel, "Frames": grid.draw(1, 0)}
    parts |= {name: getattr(mu, name)() for name in (*GRID_BASELINES, "GMAED")}
    return parts | {name: getattr(mu, name)("qpsk") for name in (*UNTRAINED, "WMAED")}


def attributes(instance):
    inherited = dir(torch.nn.Module())
    weights = {key.partition(".")[0] for key in getattr(instance, "state_dict", dict)()}
    return [n for n in dir(instance) if n[0] != "_" and n not in inherited and n not in weights]


def leaves(config, prefix=""):
    for key, value in config.items():
        if isinstance(value, dict) and value:
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}"


def config_keys(command):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        run(command, ["--cfg", "job"])
    return sorted(leaves(yaml.safe_load(printed.getvalue())))


def group_keys():
    """Give the keys of each file of a config group. Experiments and recipes only need to exist."""
    conf, found = shipped_folder("conf"), {}
    for path in sorted(conf.glob("*/**/*.yaml")):
        keys = sorted(leaves(yaml.safe_load(path.read_text(encoding="utf-8"))))
        name = path.relative_to(conf).with_suffix("")
        found[name.as_posix()] = [] if name.parts[0] in ("experiment", "recipe") else keys
    return found


def grid_frames(kind, snr_db=10):
    jammer = mu.make_grid_jammer(kind, power_db=20, asynchronous=kind in ("barrage", "sweep"))
    link = mu.GridLink(mu.make_grid("dmrs", 2, subcarriers=12), 4, jammer=jammer)
    return link.draw(1, snr_db, seed=7, dtype=torch.complex128)


def draw(name):
    if name.startswith("grid "):
        frames = grid_frames(name.removeprefix("grid "))
        return {"y": frames.y.numpy(), "bits": frames.bits.numpy()}
    settings = {"antennas": 8, "users": 2, "data_slots": 6}
    if name != "none":
        settings["jammer"] = mu.make_jammer(name if name in JAMMERS else "pilot", energy_db=20)
    if name in ("dft", "random"):
        settings["pilots"] = name
    if name == "mmwave":
        settings["channel"] = pkgutil.resolve_name(DOCUMENTED_PATHS[0])(antennas=8).part("training")
    if name == "pool":
        vectors = np.exp(1j * np.arange(40 * 8).reshape(40, 8) ** 2)
        settings["channel"] = pkgutil.resolve_name(DOCUMENTED_PATHS[2])(vectors).part("evaluation")
    dtype = torch.complex128 if name == "complex128" else torch.complex64
    link = mu.Link("64qam" if name == "64qam" else "16qam", **settings)
    return arrays(link.draw(2, snr_db=10, seed=7, dtype=dtype))


def detect(name):
    if name in GRID_BASELINES:
        return arrays(getattr(mu, name)().detect_frames(grid_frames("data")))
    receiver = getattr(mu, name)("16qam") if name in UNTRAINED else mu.load(name)
    jammer = mu.make_jammer("barrage", energy_db=20)
    link = mu.Link(receiver.constellation, antennas=32, users=4, data_slots=32, jammer=jammer)
    blocks = link.draw(1, snr_db=24, seed=3, dtype=torch.complex128)
    with torch.no_grad():
        found = receiver.detect_blocks(blocks)
    # A direction's phase is arbitrary, and its projection of a fixed vector is not.
    projected = found.jammer @ found.jammer.mH.sum(-1, keepdim=True)
    return arrays(found) | {"jammer": projected.numpy()}


def arrays(result):
    return {k: v.resolve_conj().numpy() for k, v in vars(result).items() if v is not None}


def record(release):
    paths = [*(f"maed_unfold.{name}" for name in mu.__all__), *DOCUMENTED_PATHS]
    # G-MAED is judged by the blocks that it decodes, in tests/receivers.
    shipped = sorted(path.stem for path in shipped_folder("checkpoints").glob("[!g]*.ckpt"))
    interface = {
        "names": dict.fromkeys(mu.__all__),
        "signatures": {key: value for path in paths for key, value in signatures(path).items()},
        "attributes": {name: attributes(instance) for name, instance in instances().items()},
        "commands": {command: config_keys(command) for command in COMMANDS},
        "groups": group_keys(),
        "receivers": dict.fromkeys([*UNTRAINED, *GRID_BASELINES, *shipped]),
    }
    sections = (
        f'"{section}": {{\n'
        + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in entries.items())
        + "\n}"
        for section, entries in interface.items()
    )
    (HERE / f"{release}.json").write_text("{" + ",\n".join(sections) + "}\n", encoding="utf-8")
    drawn = [*DRAWS, *(f"grid {kind}" for kind in GRID_JAMMERS)]
    values = {f"draw/{name}/{k}": v for name in drawn for k, v in draw(name).items()}
    for name in interface["receivers"]:
        single = {"c": np.complex64, "f": np.float32}
        for key, value in detect(name).items():
            values[f"detect/{name}/{key}"] = value.astype(single.get(value.dtype.kind, value.dtype))
    np.savez_compressed(HERE / f"{release}.npz", **values)


if __name__ == "__main__":
    record(sys.argv[1])
