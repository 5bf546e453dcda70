"""``torchfractal compile``."""

import argparse
import os
import sys
from pathlib import Path

from torchfractal._support.messages import say
from torchfractal.cli.options import add_quiet

SUMMARY = "Compile all kernels into the cache, so that later runs start at once."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_quiet(parser)


def run(args: argparse.Namespace) -> int:
    from torchfractal._support.permissions import closed_to_others, let_others_read
    from torchfractal._support.progress import showing
    from torchfractal._support.storage import cache_folder
    from torchfractal.kernels import cache, processors, signatures
    from torchfractal.kernels.precompile import fill_cache
    from torchfractal.methods.julia.dictionary import julia_dictionary

    with showing(not args.quiet):
        fill_cache(names := signatures.names())
        julia_dictionary()
    for path in cache_folder().glob("julia-*.bin"):
        let_others_read(path)
    if not args.quiet:
        closed = closed_to_others(cache.folder())
        say(f"Cache       {cache_folder()}: {len(names)} kernels")
        say(f"Processors  {', '.join(map(processors.describe, processors.portable()))}")
        say(f"Users       {_users(closed)}")
    return 0


def _users(closed: Path | None) -> str:
    """Who will load the code. Nobody trusts a file that belongs to another user, unless that is root."""
    if sys.platform == "win32":
        return "all who can read the folder"
    if os.geteuid():
        return "only you; for all users, run this as root"
    if closed:
        return f"only root, since others cannot enter {closed}; set TORCHFRACTAL_CACHE to a folder outside it"
    return "all who set TORCHFRACTAL_CACHE to this folder"
