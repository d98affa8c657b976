"""The release of mdsl."""

__version__ = "0.1.0"
