"""Makes the climatology that the package ships."""

import numpy as np

from ...physics.climatology import PATH
from .ensemble import fly_ensemble, reduced

arrays = {name: values.astype(np.float32) for name, values in reduced(fly_ensemble())._asdict().items()}
np.savez_compressed(PATH, allow_pickle=False, **arrays)
print(f"Wrote {PATH}")
