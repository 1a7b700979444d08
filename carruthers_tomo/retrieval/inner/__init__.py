"""Extends a fit to the gas below 3 Re, with the rays of the limb.

The state is one: the outer gas, the motion and the instrument, and now the inner gas too. The outer rays have been
reduced to their posterior, which is the a priori of this step (Rodgers 2000, on sequential estimation). So if the limb
cannot be fitted, the outer fit stands as it was.
"""

from .anchor import limb_anchor
from .fit import InnerSolution, LimbMisfit, Start, fit_inner

__all__ = ["InnerSolution", "LimbMisfit", "Start", "fit_inner", "limb_anchor"]
