"""Run the benchmarks, and exit with status 1 if a ratio misses its target."""

import argparse
import importlib
import os
import sys

from benchmarks import cpu, harness

NAMES = ["tokenizing", "loading", "training", "composing", "recipes", "starting", "generating", "staging", "long_runs"]
NAMES += ["compound", "tasks", "workers", "threads", "sharding"]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; all by default")
parser.add_argument("--prose", help="a source of prose; by default the text of Python's reference manual")
parser.add_argument(
    "--pairs", help="a file of minimal pairs, such as BLiMP's; by default 6,700 are made from the prose"
)
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(NAMES):
    parser.error(f"no benchmark is called {', '.join(unknown)}")
if arguments.prose:
    os.environ[harness.PROSE_VARIABLE] = arguments.prose
if arguments.pairs:
    os.environ[harness.PAIRS_VARIABLE] = arguments.pairs
print(cpu.describe())
for name in arguments.names or NAMES:
    print(f"\n{name}", flush=True)
    importlib.import_module(f"benchmarks.{name}").run()
sys.exit(f"\nMissed: {'; '.join(harness.missed)}" if harness.missed else 0)
