"""The command line: files and flags in, files out."""

import sys
from collections.abc import Sequence
from importlib import import_module

from .._caller import as_command
from ._errors import one_line
from ._parser import FLAGGED, build_parser
from ._stopping import stoppable

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = vars(build_parser().parse_args(argv))
    command = arguments.pop("command")
    try:
        with stoppable(), as_command(FLAGGED[command]):
            status = import_module(f"{__name__}._{command}").run(**arguments)  # only now, so that --help is instant
    except KeyboardInterrupt:
        print("rotalign: interrupted.", file=sys.stderr)
        return 130
    except (ArithmeticError, EOFError, MemoryError, OSError, RuntimeError, ValueError) as error:
        print(f"rotalign: error: {one_line(error)}", file=sys.stderr)
        return 1
    return status or 0
