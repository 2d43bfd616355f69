"""Run a command. Results go to standard output; progress and errors to standard error."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Collection
from typing import Any

from twostage_jax._cli import actg175, demo, procova, simulation
from twostage_jax._cli.output import tell
from twostage_jax._errors import TwoStageError

_COMMANDS: dict[str, Callable[..., None]] = {
    "actg175": actg175.run,
    "demo": demo.run,
    "procova": procova.run,
    "simulation": simulation.run,
}
_KEYWORD = re.compile(r"""(?<![\w'"])(\w+)=(?:"([^"]*)"|(?=(\S?)))""")


def run(command: str, options: dict[str, Any]) -> int:
    """`options` come from the parser in `_twostage_command`. Returns the exit status."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda text, *_, **__: tell(f"warning: {_as_flags(text, options)}")
        try:
            _COMMANDS[command](**options)
            sys.stdout.flush()
        except TwoStageError as error:
            tell(_as_flags(error, options))
            return 1
        except BrokenPipeError:  # as under `| head`; Python would complain again on exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
    return 0


def _as_flags(message: object, options: Collection[str]) -> str:
    """A message written for Python, with `missing="drop"` as `--missing drop`."""

    def flag(found: re.Match[str]) -> str:
        name, value, following = found.groups()
        if name not in options:
            return found[0]
        if name in ("trial", "historical"):
            return name.upper()
        return f"--{name} {value}" if value else f"--{name}" + " " * (following not in ".,:")

    return _KEYWORD.sub(flag, str(message).replace("labels=False", "--codes"))
