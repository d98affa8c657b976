"""The release of mdsl."""

__version__ = "0.2.0"
