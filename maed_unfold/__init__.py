"""Deep-unfolded, jammer-resistant receivers for the massive MU-MIMO uplink."""

import lazy_loader

from maed_unfold import moved  # noqa: F401

__version__ = "0.1.0"

# __init__.pyi lists the public names, for editors and for this line alike. Each loads on first
# use, so that `maed-unfold --version` does not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
# `import *` is to load no Lightning.
__all__ = [
    name for name in __all__ if name not in ("Adversary", "LinkDataModule", "TrainingModule")
]
