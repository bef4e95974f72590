"""The check for units, which lies below the spaces since they need it too."""

from jaxga._plain import refuse_units

__all__ = ["refuse_units"]
