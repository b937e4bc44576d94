"""The `torchcredo` command: arguments in, an audit out."""

import os
import shlex
import sys
from collections.abc import Sequence

from ..core.diagnostics import SolverError
from .arguments import parse
from .messages import Messages, in_own_words, say

__all__ = ["main"]

_FAILED, _INTERRUPTED, _PIPE_CLOSED = 1, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code. `--help` and wrong usage exit at once, as argparse does."""
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = parse(words)
    messages = Messages(quiet=arguments.command == "demo")
    try:
        with messages.catching_warnings():
            if arguments.command == "demo":
                from .demo import run_demo

                run_demo(arguments.out, messages)
            else:
                from .audit import run_audit

                run_audit(arguments, messages, shlex.join(["torchcredo", *words]))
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
    return 0


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Audit fewer cases or decisions at a time, or lower --samples."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return in_own_words(error)
