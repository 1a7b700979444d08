"""The configuration: its schema, and its TOML form."""

from .schema import Config
from .toml import load_config, to_toml

__all__ = ["Config", "load_config", "to_toml"]
