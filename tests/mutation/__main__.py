"""Usage: python3 -m tests.mutation planted|random --help. See docs/internals/testing.md."""

import argparse
import random
import signal
import sys
import tempfile
from pathlib import Path

from . import mutants, planted
from .tree import SCENARIOS, Stage, Tree, seeds


def stages_for(last_seed: int) -> list[Stage]:
    """The cheapest first. Up to seed 2,000, that is the unit and simulator tests of CI."""
    return [seeds(1, 300), *SCENARIOS, seeds(301, last_seed)]


def run_planted(tree: Tree, arguments: argparse.Namespace) -> int:
    stages = stages_for(arguments.seeds)
    if arguments.seeds_first:
        stages = [seeds(1, arguments.seeds), *SCENARIOS]
    missed_count = 0
    if not arguments.no_baseline:
        tree.expect_no_failure(stages)
    for name in arguments.names or planted.FAULTS:
        builds, failure = tree.try_edits(planted.edits_of(name, tree), stages)
        if not builds:
            raise SystemExit(f"{name}: it does not build")
        print(f"{name:20} {(failure or 'NOT CAUGHT')[:120]}", flush=True)
        missed_count += not failure
    return 1 if missed_count else 0


def run_random(tree: Tree, arguments: argparse.Namespace) -> int:
    edits = [edit for path in mutants.FILES for edit in mutants.edits_of(path, tree.read(path))]
    stages = stages_for(arguments.seeds)
    tried_count = caught_count = 0
    random.Random(arguments.draw).shuffle(edits)
    if not arguments.no_baseline:
        tree.expect_no_failure(stages)
    for number, edit in enumerate(edits, 1):
        if tried_count == (len(arguments.only) or arguments.count):
            break
        if arguments.only and number not in arguments.only:
            continue
        builds, failure = tree.try_edits([edit], stages)
        if builds:
            tried_count += 1
            caught_count += bool(failure)
            print(f"{number:3} {mutants.describe(edit, tree.read(edit.path))}\n"
                  f"    {(failure or 'SURVIVED')[:120]}", flush=True)
    print(f"{caught_count} of {tried_count} were caught, drawn from {len(edits)}")
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(prog="python3 -m tests.mutation")
    commands = parser.add_subparsers(required=True)
    chosen = commands.add_parser("planted", help="faults that were chosen; exits with 1 on a miss")
    chosen.add_argument("names", nargs="*", metavar="NAME", help="the default is all")
    chosen.add_argument("--seeds-first", action="store_true", help="before any other test")
    chosen.set_defaults(run=run_planted, seeds=5000)
    drawn = commands.add_parser("random", help="mechanical changes, drawn at random")
    drawn.add_argument("--draw", type=int, default=1, help="another number draws others")
    drawn.add_argument("--count", type=int, default=30)
    drawn.add_argument("--only", type=int, nargs="+", default=[], metavar="NUMBER",
                       help="tries these of an earlier run again")
    drawn.set_defaults(run=run_random, seeds=2000)
    for command in (chosen, drawn):
        command.add_argument("--seeds", type=int, default=argparse.SUPPRESS, metavar="COUNT")
        command.add_argument("--no-baseline", action="store_true",
                             help="the tests are known to pass without a fault")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up
    with tempfile.TemporaryDirectory(prefix="defer-mutation-") as folder:
        return int(arguments.run(Tree(Path(folder) / "source"), arguments))


sys.exit(main())
