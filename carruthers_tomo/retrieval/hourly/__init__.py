"""The third stage: the gas's change from hour to hour, from single frames, once the calm gas is known."""

from .change import BASIS
from .fit import HourlyFit, fit_hourly
from .samples import SampleFit

__all__ = ["BASIS", "HourlyFit", "SampleFit", "fit_hourly"]
