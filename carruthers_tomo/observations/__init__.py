"""From the mission's L1C files to binned views in GSE."""

from .binned import BinnedFile, BinnedFrame, FrameInfo, view_geometry
from .binning import bin_frame
from .discovery import L1CName, find_l1c
from .ingest import bin_file
from .l1c import Frame, L1CFile
from .spice import Ephemeris

__all__ = [
    "BinnedFile",
    "BinnedFrame",
    "Ephemeris",
    "Frame",
    "FrameInfo",
    "L1CFile",
    "L1CName",
    "bin_file",
    "bin_frame",
    "find_l1c",
    "view_geometry",
]
