"""What the three stages share: weights from the residuals, the evidence's step, and the rule for stopping."""

from .evidence import evidence_step
from .iteration import TOLERANCE_SIGMAS, in_sigmas, iterate

__all__ = ["TOLERANCE_SIGMAS", "evidence_step", "in_sigmas", "iterate"]
