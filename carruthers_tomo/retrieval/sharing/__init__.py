"""Quiet windows that overlap share their Jacobian.

A block of days on a fixed lattice is fitted roughly, which gives an anchor. Each stack is linearised about the anchor
of the block at the window's middle. Both depend only on frames inside the window, so the cache that keeps them changes
no result, and a window alone goes the same way as one of a series.
"""

from .anchor import Anchor, find_anchor
from .fit import Nearby, invert_near

__all__ = ["Anchor", "Nearby", "find_anchor", "invert_near"]
