"""3D exospheric hydrogen density from Lyman-alpha images.

Names load on first use, so that the command line starts without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .system.cache_folders import choose_cache_folders

__version__ = "0.2.0"

choose_cache_folders()

if TYPE_CHECKING:
    from .products import open_product
    from .projector import (
        ConeCircGeom,
        ConeRectGeom,
        Operator,
        ParallelGeom,
        SphericalGrid,
        ViewGeom,
        ViewGeomCollection,
        ZippedGeom,
    )

__all__ = [
    "ConeCircGeom",
    "ConeRectGeom",
    "Operator",
    "ParallelGeom",
    "SphericalGrid",
    "ViewGeom",
    "ViewGeomCollection",
    "ZippedGeom",
    "open_product",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(".products" if name == "open_product" else ".projector", __name__), name)
