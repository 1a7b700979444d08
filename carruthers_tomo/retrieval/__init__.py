"""From radiances to a density with its uncertainty."""

from .configured import retrieve_frames, retrieve_rays
from .estimate import DensityEstimate
from .quality import QualityFlag
from .result import Retrieval

__all__ = ["DensityEstimate", "QualityFlag", "Retrieval", "retrieve_frames", "retrieve_rays"]
