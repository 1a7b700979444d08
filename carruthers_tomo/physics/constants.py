"""Constants and the extent of the modelled gas."""

RE_KM = 6371.0
RE_CM = RE_KM * 1e5
AU_KM = 149_597_870.7

INNER_RE = 3.0  # below this the gas is optically thick, and is not retrieved
PRODUCT_OUTER_RE = 25.0
OUTER_RE = 100.0
NOMINAL_G_FACTOR = 2e-3  # 1/s
