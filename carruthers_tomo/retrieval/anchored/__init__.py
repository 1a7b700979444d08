"""Fits that compute the Jacobian once, at an anchor: a rough fit to some of the views.

Windows that overlap have the same anchor, and so share their stacks' Jacobians. Anchor and Jacobians depend only
on frames inside the window. So the cache that keeps them changes no result, and a window alone goes the same way as
one of a series.
"""

from .anchor import block_of
from .fit import Nearby, invert_anchored

__all__ = ["Nearby", "block_of", "invert_anchored"]
