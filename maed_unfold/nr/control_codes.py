"""The codes of control information: short ones, and polar ones (TS 38.212 §5.3 and §6.3.1).

Each takes the `scrambling` of its E bits, since the shortest codes set some bits after scrambling.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from scipy.special import softmax

from maed_unfold.errors import InputError, import_extra
from maed_unfold.kernels.ldpc import crc_remainder
from maed_unfold.nr.crc import CRC6, CRC11, attach_crc

LONGEST_SHORT, LONGEST = 11, 1706
_SURE = 0.99  # the probability from which a word without a CRC counts as received
# Table 5.3.3.3-1: for each message bit, the 32 code bits that it flips.
_REED_MULLER = (
    "11111111111111111111111111111111",
    "11001100100101011010010111010010",
    "01011010011100001000100110111110",
    "00111001110011000110010010110110",
    "00000111110000111110001110001110",
    "00000000001111111111000001111110",
    "00100110011100011011100011001110",
    "00001101101011110010001011010110",
    "00110111000110000100001110111110",
    "01100010111011011000010110110010",
    "11111111111111110000111101000010",
)
# Table 5.4.1.1-1.
_SUB_BLOCKS = (
    *(0, 1, 2, 4, 3, 5, 6, 7, 8, 16, 9, 17, 10, 18, 11, 19),
    *(12, 20, 13, 21, 14, 22, 15, 23, 24, 25, 26, 28, 27, 29, 30, 31),
)


def crc_bits(size: int) -> int:
    return 0 if size <= LONGEST_SHORT else 6 if size < 20 else 11


class ShortCode:
    """Up to 11 bits. Each sent bit is the parity of those that its entry of `masks` marks."""

    def __init__(self, size: int, order: int, scrambling: ndarray) -> None:
        self.size, self.flips = size, scrambling.copy()
        if size > 2:
            period = 2 ** np.arange(size) @ np.array([*map(list, _REED_MULLER[:size])], int)
        elif order == 1:
            period = np.arange(1, 2**size)
        else:  # the other bits of a symbol are ones, which puts it in a corner
            pairs = [(1, 1)] if size == 1 else [(1, 2), (3, 1), (2, 3)]
            period = np.pad(pairs, ((0, 0), (0, order - 2))).ravel()
        self.masks = np.resize(period, len(scrambling))
        self.flips[self.masks == 0] = 1
        if size == 1 and order > 1:
            self.flips[1::order] = self.flips[::order]

    def encode(self, bits: ndarray) -> ndarray:
        """Return the sent bits (N, E) of messages (N, size)."""
        words = bits @ 2 ** np.arange(self.size)
        return (np.bitwise_count(words[:, None] & self.masks) % 2).astype(np.int8) ^ self.flips

    def decode(self, llrs: ndarray) -> tuple[ndarray, ndarray]:
        """Return the likeliest messages (N, size), and which (N,) are all but certain."""
        masks, which = np.unique(self.masks, return_inverse=True)
        sums = (llrs * (1 - 2 * self.flips)) @ (which[:, None] == np.arange(len(masks)))
        odds = softmax(sums @ (np.bitwise_count(masks[:, None] & np.arange(2**self.size)) % 2), 1)
        return odds.argmax(1)[:, None] >> np.arange(self.size) & 1, odds.max(1) > _SURE


class PolarCode:
    """From 12 bits on, in one or two segments. Sionna's list decoder decodes it."""

    def __init__(self, size: int, scrambling: ndarray) -> None:
        self.size, self.flips = size, scrambling
        self.segments = 1 + (size >= 1013 or (size >= 360 and len(scrambling) >= 1088))
        self.polynomial, self.each = CRC6 if size < 20 else CRC11, math.ceil(size / self.segments)
        message, sent = self.each + crc_bits(size), len(scrambling) // self.segments
        checks = 3 * (size < 20)
        if message + checks > sent:
            raise InputError(f"{size} bits of control information do not fit in {sent}.")
        power = (sent - 1).bit_length()
        power -= sent <= 9 / 16 * 2**power and message / sent < 9 / 16
        self.length = length = 2 ** max(5, min(power, (8 * message - 1).bit_length(), 10))

        order = np.arange(length).reshape(32, -1)[list(_SUB_BLOCKS)].ravel()
        self.shortened, unusable = order[:0], order[:0]
        if sent < length and message / sent <= 7 / 16:
            most = (
                3 * length / 4 - sent / 2 if sent >= 0.75 * length else (9 * length / 4 - sent) / 4
            )
            unusable = np.concatenate([order[: length - sent], np.arange(math.ceil(most))])
            order = order[length - sent :]
        elif sent < length:
            self.shortened = unusable = order[sent:]
        self.positions = np.resize(order, sent)[_triangle(sent)]

        ranking = _polar("utils").generate_5g_ranking(0, length, sort=False)[0]
        used = ranking[~np.isin(ranking, unusable)][-message - checks :]
        self.checks = used[:checks].copy()
        if checks and sent - message + 3 > 192:  # the most reliable of the lightest rows
            self.checks[-1] = min(used[: checks - 1 : -1], key=lambda row: int(row).bit_count())
        self.used = np.sort(used)
        self.carrying = ~np.isin(self.used, self.checks)

    def encode(self, bits: ndarray) -> ndarray:
        """Return the sent bits (N, E) of messages (N, size)."""
        padded = np.pad(bits, ((0, 0), (self.segments * self.each - self.size, 0)))
        messages = attach_crc(padded.reshape(-1, self.each), self.polynomial)
        u = np.zeros((len(messages), self.length), np.int8)
        u[:, self.used[self.carrying]] = messages
        if len(self.checks):
            parities = [u[:, place % 5 : place : 5].sum(1) % 2 for place in self.checks]
            u[:, self.checks] = np.stack(parities, 1)
        for stage in range(self.length.bit_length() - 1):
            halves = u.reshape(len(u), -1, 2, 2**stage)
            halves[:, :, 0] ^= halves[:, :, 1]
        sent = u[:, self.positions].reshape(len(bits), -1)
        return np.pad(sent, ((0, 0), (0, len(self.flips) - sent.shape[1]))) ^ self.flips

    def decode(self, llrs: ndarray) -> tuple[ndarray, ndarray]:
        """Return the messages (N, size), and which (N,) pass their checks."""
        own = (llrs * (1 - 2 * self.flips))[:, : self.segments * len(self.positions)]
        words = np.zeros((len(llrs) * self.segments, self.length), np.float32)
        np.add.at(words.T, self.positions, own.reshape(len(words), -1).T)
        heard = words.any(1)  # silence would decode to zeros, which pass
        words[:, self.shortened] = -30
        decoder = _list_decoder(tuple(self.used.tolist()), self.length, not len(self.checks))
        messages = decoder(torch.from_numpy(words)).numpy().astype(np.int8)[:, self.carrying]
        right = (
            np.array([not crc_remainder(row.copy(), self.polynomial) for row in messages]) & heard
        )
        bits = messages[:, : self.each].reshape(len(llrs), -1)[:, -self.size :]
        return bits, np.asarray(right.reshape(len(llrs), -1).all(1))


def _triangle(length: int) -> ndarray:
    """Return the order of §5.4.1.3: into a triangle by rows, and out of it by columns."""
    side = math.ceil((math.sqrt(8 * length + 1) - 1) / 2)
    columns = np.concatenate([np.arange(side - row) for row in range(side)])[:length]
    return np.argsort(columns, kind="stable")


def _polar(module: str) -> Any:
    return import_extra(f"sionna.phy.fec.polar.{module}", "sionna")


@functools.lru_cache(maxsize=16)
def _list_decoder(used: tuple[int, ...], length: int, with_crc: bool) -> Any:
    frozen, crc = np.setdiff1d(np.arange(length), used), "CRC11" if with_crc else None
    return _polar("decoding").PolarSCLDecoder(frozen, length, 8, crc, device="cpu")
