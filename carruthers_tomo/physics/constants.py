"""Constants and the extent of the modelled gas."""

from ..converters.axes import RE_KM as RE_KM

RE_CM = RE_KM * 1e5
AU_KM = 149_597_870.7
ESCAPE_KELVIN = 7580.0  # G M m / (k Re), for hydrogen
UNIT_KELVIN = 1000.0  # the Doppler width at this temperature is the unit of speed in a kinetic gas
UNIT_KM_S = 4.062  # that width, sqrt(2 k T / m)

EXOBASE_RE = 1 + 500 / RE_KM
LIMB_RE = 1.15  # the lowest ray that is fitted. Nearer to the disc the thermosphere decides the light
INNER_RE = 3.0  # where the thick inner gas meets the outer
PRODUCT_OUTER_RE = 25.0
OUTER_RE = 100.0
NOMINAL_G_FACTOR = 2e-3  # 1/s
