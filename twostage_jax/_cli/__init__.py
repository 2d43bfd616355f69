"""The `twostage` command. Results go to standard output; progress and errors to standard error."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import twostage_jax as ts
from twostage_jax._cli import reproduce
from twostage_jax._cli.demo import demo


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(_parser().parse_args(arguments))
    try:
        options.pop("run")(**options)
    except ts.TwoStageError as error:
        print(f"twostage: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    def command(group: Any, name: str, about: str) -> argparse.ArgumentParser:
        return group.add_parser(name, help=about, description=about)

    parser = argparse.ArgumentParser(prog="twostage", description="Two-stage estimation in JAX.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {ts.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    command(commands, "demo", "fit PROCOVA once, then simulate its coverage").set_defaults(run=demo)

    studies = command(commands, "reproduce", "run a study of Seya and Taguri (arXiv:2604.01911)")
    names = studies.add_subparsers(title="studies", metavar="STUDY", required=True)
    simulation = command(names, "simulation", "simulate PROCOVA in the paper's 1,944 cells")
    simulation.set_defaults(run=reproduce.simulation)
    option = simulation.add_argument
    option("--scenario", action="extend", nargs="+", metavar="NAME", help="A-1 to D-9; default all")
    option(
        "--out", type=Path, metavar="DIR", help="save the run and summary.csv here, or resume it"
    )
    option("--replicates", type=int, default=1000, metavar="N", help="per cell; default 1000")
    option("--seed", type=int, default=0, metavar="N", help="default 0")
    option("--correction", default="HC0", metavar="NAME", help="HC0 (default) to HC3")
    return parser
