"""The second stage: it extends the calm fit to the gas below 3 Re, with the rays of the limb.

The state is one: the outer gas, the motion and the instrument, and now the inner gas too. The outer rays have been
reduced to their posterior, which is the a priori of this stage (Rodgers 2000, on sequential estimation). So if the limb
cannot be fitted, the calm fit stands as it was.
"""

from .fit import LimbFit, NoLimb, fit_limb
from .start import LimbStart

__all__ = ["LimbFit", "LimbStart", "NoLimb", "fit_limb"]
