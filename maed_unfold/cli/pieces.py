"""Walks through many blocks a few at a time, so that memory does not grow with their number."""

from collections.abc import Iterator

from tqdm import tqdm

_PIECE_SAMPLES = 2**21


def pieces(blocks: int, block_samples: int, progress: bool) -> Iterator[tuple[int, int]]:
    """Yield the start and stop of each piece, behind a progress bar."""
    size = max(1, _PIECE_SAMPLES // block_samples)
    with tqdm(total=blocks, unit="block", mininterval=1, disable=not progress) as bar:
        for start in range(0, blocks, size):
            stop = min(start + size, blocks)
            yield start, stop
            bar.update(stop - start)
