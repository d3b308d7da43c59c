"""The names that receivers of OFDM grids share, from the modules that define them."""

from maed_unfold.receivers.base import Decoder, GridReceiver
from maed_unfold.receivers.detection import GridDetection
from maed_unfold.receivers.genie import GridGenie

__all__ = ["Decoder", "GridDetection", "GridGenie", "GridReceiver"]
