"""The earlier name of `Scale`."""

from jaxga.spaces._scale import Scale as LogScale

__all__ = ["LogScale"]
