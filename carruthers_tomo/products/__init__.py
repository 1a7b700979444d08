"""NetCDF products, their figures and their reports."""

from .exports.heidi import read_heidi
from .reader import Product, open_product
from .writer import write_product

__all__ = ["Product", "open_product", "read_heidi", "write_product"]
