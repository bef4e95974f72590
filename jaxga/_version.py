"""The release number, which the build and stored files read."""

__version__ = "0.1.0"
