"""The release's version, and the hooks through which what older ones stored is opened."""

from collections.abc import Callable
from typing import Any

VERSION = "0.5.0"

# `_compat` fills this with its conversions of old pickles, which lower layers cannot import.
UPGRADES: dict[str, Callable[..., dict[str, Any]]] = {}
