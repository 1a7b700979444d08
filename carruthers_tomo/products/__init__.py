"""NetCDF products, their figures and their reports."""

from .exports.heidi import read_heidi
from .images import BinnedImage, FrameImage, frame_image
from .reader import Product, open_product
from .writer import write_product

__all__ = ["BinnedImage", "FrameImage", "Product", "frame_image", "open_product", "read_heidi", "write_product"]
