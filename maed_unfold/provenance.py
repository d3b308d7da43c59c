"""What a stored result records about the software that made it."""

import platform
from importlib.metadata import version

from maed_unfold import __version__


def versions() -> dict[str, str]:
    """Return the versions of this package, Python and the libraries that shape a result."""
    libraries = {name: version(name) for name in ("torch", "numpy", "lightning", "hydra-core")}
    return {"maed-unfold": __version__, "python": platform.python_version(), **libraries}
