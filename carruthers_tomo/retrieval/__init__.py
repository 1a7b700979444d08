"""From radiances to a density with its uncertainty."""

from .estimate import DensityEstimate
from .frames import retrieve_frames
from .quality import QualityFlag
from .rays import retrieve_rays
from .result import Retrieval

__all__ = ["DensityEstimate", "QualityFlag", "Retrieval", "retrieve_frames", "retrieve_rays"]
