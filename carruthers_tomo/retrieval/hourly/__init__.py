"""The gas's change from hour to hour, from single frames, once the calm gas and the instrument are known."""

from .change import BASIS, as_density, restated
from .fit import Course, Followed, Sample, follow, hours_of

__all__ = ["BASIS", "Course", "Followed", "Sample", "as_density", "follow", "hours_of", "restated"]
