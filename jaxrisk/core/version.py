"""The package's version, in the lowest layer so that saved files can record it."""

__version__ = "0.2.0"
