"""The entry point: settings, one-line errors, and what goes to standard output."""

import os
import sys
import warnings
from collections.abc import Sequence

import jax

from jaxrisk.cli import backtest, estimate, reproduce
from jaxrisk.cli.arguments import UsageError, parser
from jaxrisk.cli.output import strict_json
from jaxrisk.compilation.cache import enable_compilation_cache

_COMMANDS = {"estimate": estimate.run, "backtest": backtest.run, "reproduce": reproduce.run}


def _one_line(message: object) -> str:
    return " ".join(str(message).split())


def _say(kind: str, message: object) -> None:
    print(f"jaxrisk: {kind}: {_one_line(message)}", file=sys.stderr)


def _run(argv: Sequence[str] | None) -> None:
    options = parser().parse_args(argv)
    warned: list[str] = []
    # The HTML report quotes the command and its warnings.
    options.arguments = list(sys.argv[1:] if argv is None else argv)
    options.warnings = warned
    jax.config.update("jax_enable_x64", True)
    if options.no_cache:
        enable_compilation_cache(max_bytes=0)
    elif not enable_compilation_cache(options.cache) and options.cache:
        # The folder that was asked for is unusable. Making it raises an error that says why.
        options.cache.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings():

        def show(message: object, *_: object, **__: object) -> None:
            line = _one_line(message)
            if line not in warned:
                warned.append(line)
                _say("warning", line)

        warnings.showwarning = show
        warnings.simplefilter("always", UserWarning)
        result = _COMMANDS[options.command](options)
    text = strict_json(result.data | {"warnings": warned}) if options.json else result.text
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, 1 for a failure, 2 for wrong arguments, or 130 if interrupted."""
    try:
        _run(argv)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except (ValueError, TypeError, ImportError, MemoryError) as error:
        _say("error", str(error) or "out of memory")
        return 2 if isinstance(error, UsageError) else 1
    return 0
