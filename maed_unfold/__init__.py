"""Deep-unfolded, jammer-resistant receivers for the massive MU-MIMO uplink."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `maed-unfold --version` does not wait for torch.
_PUBLIC = {
    "constellation": ["Constellation"],
    "errors": ["InputError"],
    "files.checkpoints": ["load"],
    "link.channels": ["ChannelModel", "Rayleigh"],
    "link.jammers": ["Jammer", "make_jammer"],
    "link.simulator": ["Blocks", "Link"],
    "receivers.base": ["Receiver"],
    "receivers.bounds": ["JLSIMO", "KnownData"],
    "receivers.detection": ["Detection"],
    "receivers.genie": ["Genie"],
    "receivers.linear": ["JLLMMSE", "LMMSE", "POS", "GeniePOS"],
    "receivers.maed": ["MAED"],
    "receivers.so_maed": ["SOMAED"],
    "receivers.w_maed": ["WMAED"],
    "theory": ["is_eclipsed", "log10_eclipsing_bound"],
}
_MODULE_OF = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'maed_unfold' has no attribute {name!r}")
    return getattr(import_module(f"maed_unfold.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
