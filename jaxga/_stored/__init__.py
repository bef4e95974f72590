"""Opens the states that earlier releases stored, in checkpoints, with Orbax or with pickle."""

from jaxga._stored.restoring import restore

__all__ = ["restore"]
