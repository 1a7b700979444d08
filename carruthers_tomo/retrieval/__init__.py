"""From radiances to a density with its uncertainty."""

from .configured import retrieve_frames, retrieve_rays
from .results.agreement import Agreement
from .results.estimate import DensityEstimate
from .results.quality import QualityFlag
from .results.result import Retrieval
from .results.storms import Storm

__all__ = ["Agreement", "DensityEstimate", "QualityFlag", "Retrieval", "Storm", "retrieve_frames", "retrieve_rays"]
