"""Reads binned frames in blocks, so that a file is opened once for many of them."""

from __future__ import annotations

from functools import lru_cache

from ...observations import BinnedFile, BinnedFrame
from .frames import WindowFrame

BLOCK_FRAMES = 64


def read_block(file: BinnedFile, block: int) -> list[BinnedFrame]:
    return list(file.read(range(len(file.infos))[block * BLOCK_FRAMES : (block + 1) * BLOCK_FRAMES]))


class Reader:
    """Quick for frames in time order: it holds a block of each camera, and the one before."""

    def __init__(self) -> None:
        self.block = lru_cache(4)(read_block)

    def __call__(self, frame: WindowFrame) -> BinnedFrame:
        block, place = divmod(frame.index, BLOCK_FRAMES)
        return self.block(frame.file, block)[place]
