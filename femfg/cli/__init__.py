"""The command line. It only calls the library, and imports that as late as it can."""

from femfg.cli.entry import main

__all__ = ["main"]
