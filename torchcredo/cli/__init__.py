"""The `torchcredo` command: files in, advice and audits out."""

import argparse
import os
import shlex
import sys
from collections.abc import Sequence

from ..core.diagnostics import SolverError
from ..core.progress import logging_progress
from ..data.tables.messages import Messages, in_own_words, say
from .arguments import parse

__all__ = ["main"]

_FAILED = 1
_ALARM = 3
_INTERRUPTED = 130
_PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code. `--help` and wrong usage exit at once, as argparse does."""
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = parse(words)
    messages = Messages(quiet=arguments.command == "demo")
    try:
        with messages.catching_warnings(), logging_progress(messages.progress):
            return _run(arguments, messages, shlex.join(["torchcredo", *words]))
    except BrokenPipeError:
        # Python flushes standard output once more as it exits, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except KeyboardInterrupt:
        say("torchcredo: interrupted")
        return _INTERRUPTED
    except (ValueError, SolverError, OSError, MemoryError) as error:
        say(f"torchcredo: error: {_explain(error)}")
        return _FAILED


def _run(arguments: argparse.Namespace, messages: Messages, command: str) -> int:
    if arguments.command == "demo":
        from .demo import run_demo

        run_demo(arguments.out, messages)
        return 0
    from .audit import run_audit
    from .backtest import run_backtest
    from .monitor import run_monitor
    from .run import Run

    run = Run.begin(arguments, messages, command)
    if arguments.command == "monitor":
        return _ALARM if run_monitor(run).alarm else 0
    (run_audit if arguments.command == "audit" else run_backtest)(run)
    return 0


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Audit fewer cases or decisions at a time, or lower --samples."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return in_own_words(error)
