"""The `mlmdp` command."""

from __future__ import annotations

import argparse
import contextlib
import importlib
import sys
import warnings
from collections.abc import Sequence

from mlmdp._cli.arguments import build_parser
from mlmdp._cli.streams import standard_output


def _show(message: Warning | str, *_: object, **__: object) -> None:
    print(f"mlmdp: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    args = argparse.Namespace(command=None)
    try:
        with standard_output() as output:
            with contextlib.redirect_stdout(output):  # for --help
                args = build_parser().parse_args(argv)
            commands = importlib.import_module(f"mlmdp._cli.{args.module}")
            # Whatever an environment prints must not end up among the results.
            with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
                warnings.showwarning = _show
                status = getattr(commands, args.command)(args, output)
        return int(status or 0)
    except KeyboardInterrupt:
        resumes = getattr(args, "checkpoint", None) or (args.command == "compare" and args.out)
        print("mlmdp: stopped" + ("; the same command resumes" if resumes else ""), file=sys.stderr)
        return 130
    except BrokenPipeError:
        return 141
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        message = str(error) or "out of memory: use a smaller task"
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}"
        print(f"mlmdp: error: {message}", file=sys.stderr)
        return 2
