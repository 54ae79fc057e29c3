"""The one way into DOLFINx's C++ layer, for what its Python classes do not offer."""

from typing import Any


def cpp_object(wrapper: object) -> Any:
    """Return the C++ object inside a DOLFINx class, or the argument if it is one already."""
    return getattr(wrapper, "_cpp_object", wrapper)
