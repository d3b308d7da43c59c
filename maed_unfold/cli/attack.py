"""`maed-unfold attack`: learns the jammer that does a receiver the most harm."""

from dataclasses import dataclass
from typing import Any

from maed_unfold.cli.builders import build_link
from maed_unfold.cli.config import OneLinkConfig, plain
from maed_unfold.cli.grid_builders import build_grid_link, refuse_flat_keys
from maed_unfold.cli.receivers import build_entries
from maed_unfold.cli.runtime import command_line, output_folder, typed_overrides
from maed_unfold.errors import InputError
from maed_unfold.link.pusch import PUSCHLink
from maed_unfold.nr.receiver import PUSCHReceiver
from maed_unfold.training.attack import FILE, attack

_PASSED_ON = (
    "snr_db",
    "knows",
    "starts",
    "steps",
    "blocks",
    "gradients",
    "seed",
    "device",
    "progress",
)
_OF_THE_LINK = ("constellation", "channel", "link", "pilots", "grid")


@dataclass(frozen=True, kw_only=True)
class Config(OneLinkConfig):
    victim: Any
    ckpt: str | None
    decoder: bool
    snr_db: float
    knows: str
    starts: int
    steps: int
    blocks: int | None
    gradients: bool | None


def run(config: Config) -> None:
    if config.grid is None:
        link: Any = build_link(config, "training")
        names = config.constellation["name"], config.channel.get("name", "")
    else:
        refuse_flat_keys()
        link, names = build_grid_link(config.grid, "training"), ("", "")
    if config.ckpt and config.victim:
        raise InputError("Give either victim or ckpt.")
    usual = "g_maed" if config.grid else "w_maed"
    listed = [] if config.ckpt else [plain(config.victim or usual)]
    (entry,) = build_entries(listed, [config.ckpt] if config.ckpt else [], *names).values()
    receiver: Any = entry.receiver
    if config.decoder and not isinstance(link, PUSCHLink):
        raise InputError("decoder=true needs a 5G link, such as grid=reference.")
    if config.decoder and hasattr(receiver, "on_grids"):
        receiver = PUSCHReceiver(list(link.transmitter.grants), receiver)

    folder = output_folder(config, "attack")
    jammer = attack(receiver, link, out=folder, **{key: getattr(config, key) for key in _PASSED_ON})
    print(
        f"The worst jammer found gives {entry.label} a bit error rate of "
        f"{jammer.found_by['harm']:.2e}, on the blocks that chose it. It knows: {jammer.knows}.\n"
        f"Wrote {FILE} and jammer.png to {folder}. To judge it on other blocks:"
    )
    typed = typed_overrides().items()
    kept = [text for key, text in typed if key.startswith(_OF_THE_LINK) and "jammer" not in key]
    choice = ["grid/jammer=learned", "grid.jammer"] if config.grid else ["jammer=learned", "jammer"]
    who = f"ckpt={config.ckpt}" if config.ckpt else f"receivers=[{listed[0]}]"
    sizes = [] if config.grid else [f"link.antennas={link.antennas}", f"link.users={link.users}"]
    keys = dict.fromkeys([who, *kept, *sizes, choice[0], f"{choice[1]}.path={folder / FILE}"])
    print(command_line("evaluate", *keys))
