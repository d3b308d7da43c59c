"""G-MAED: joint jammer mitigation, channel estimation and detection on an OFDM grid.

Numbers in brackets are the equations of docs/g_maed.md. Inside this package a frame is cut
into segments of subcarriers, and N counts those. F counts a segment's subcarriers, T symbols,
B antennas, U users' streams, J the jammer's, S = U + J, K orders in time, M functions of
frequency, and D delays.
"""

from maed_unfold.receivers.g_maed.receiver import GMAED

__all__ = ["GMAED"]
