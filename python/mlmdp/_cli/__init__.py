"""The `mlmdp` command."""

from __future__ import annotations

import contextlib
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from mlmdp._cli.arguments import build_parser


def _show(message: Warning | str, *_: object, **__: object) -> None:
    print(f"mlmdp: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    try:
        commands = importlib.import_module(f"mlmdp._cli.{args.module}")
        # Whatever an environment prints must not end up among the results.
        output = sys.stdout
        if isinstance(output, io.TextIOWrapper):  # no locale may stop or change a user's labels
            output.reconfigure(encoding="utf-8", errors="backslashreplace")
        with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.showwarning = _show
            status = getattr(commands, args.command)(args, output)
        output.flush()
        return int(status or 0)
    except KeyboardInterrupt:
        resumes = getattr(args, "checkpoint", None) or (args.command == "compare" and args.out)
        print("mlmdp: stopped" + ("; the same command resumes" if resumes else ""), file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        message = str(error) or "out of memory: use a smaller task"
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}"
        print(f"mlmdp: error: {message}", file=sys.stderr)
        return 2
