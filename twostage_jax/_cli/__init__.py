"""The `twostage` command. Results go to standard output; progress and errors to standard error."""

import argparse
import sys
from collections.abc import Sequence

import twostage_jax as ts
from twostage_jax._cli.demo import demo


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="twostage", description="Two-stage estimation in JAX.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {ts.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    about_demo = "fit PROCOVA once, then simulate its coverage"
    commands.add_parser("demo", help=about_demo, description=about_demo).set_defaults(run=demo)
    command = parser.parse_args(arguments)
    try:
        command.run()
    except ts.TwoStageError as error:
        print(f"twostage: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
