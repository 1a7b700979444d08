"""What goes into a fit: frames become stacks, and each stack, or each of a caller's images, is a view."""

from .collection import Measurements
from .rays import from_rays
from .views import View

__all__ = ["Measurements", "View", "from_rays"]
