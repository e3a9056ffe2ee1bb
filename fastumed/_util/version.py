"""The release's version, and the hooks through which what older ones stored is opened."""

from collections.abc import Callable
from typing import Any

VERSION = "0.4.0"

# `_compat` fills this, so that no other module knows an old format.
UPGRADES: dict[str, Callable[..., dict[str, Any]]] = {}
