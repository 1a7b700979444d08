"""NetCDF products, their figures and their reports."""

from .reader import Product, open_product
from .writer import write_product

__all__ = ["Product", "open_product", "write_product"]
