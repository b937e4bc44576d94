"""The `torchcredo` command: it turns arguments into calls of the library, and prints their results."""

import argparse
import os
import shlex
import sys
from collections.abc import Sequence

from ..core.diagnostics import SolverError
from .arguments import check_files, parse
from .console import in_own_words, say

__all__ = ["main"]

_FAILED = 1
_ALARM = 3
_INTERRUPTED = 130
_PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code. `--help` and wrong usage exit at once, as argparse does."""
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        return _run(parse(words), shlex.join(["torchcredo", *words]))
    except BrokenPipeError:
        # Python flushes standard output once more as it exits, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except KeyboardInterrupt:
        say("torchcredo: interrupted")
        return _INTERRUPTED
    except (ValueError, SolverError, OSError, MemoryError) as error:
        say(f"torchcredo: error: {in_own_words(error)}")
        return _FAILED


def _run(arguments: argparse.Namespace, command: str) -> int:
    if arguments.command == "demo":
        from .demo import run_demo

        run_demo(arguments.out)
        return 0
    check_files(arguments)
    from .audit import run_audit
    from .backtest import run_backtest
    from .monitor import run_monitor
    from .run import Run

    run = Run(arguments, command)
    with run.listening():
        if arguments.command == "monitor":
            return _ALARM if run_monitor(run).alarm else 0
        (run_audit if arguments.command == "audit" else run_backtest)(run)
    return 0
