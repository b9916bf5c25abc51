"""Check many random models, and print each that is wrong or refused."""

import argparse
import collections
import sys

import qjax
from random_models.checks import AGREES, check_solution, check_structure
from random_models.writing import random_model

parser = argparse.ArgumentParser(prog="python -m random_models", description=__doc__)
parser.add_argument("first", type=int, help="the first seed")
parser.add_argument("count", type=int, help="the number of models")
parser.add_argument("--solve", action="store_true", help="check solutions and gradients, which takes seconds a model")
parser.add_argument("--show", action="store_true", help="print each model")
arguments = parser.parse_args()

outcomes = collections.Counter()
for seed in range(arguments.first, arguments.first + arguments.count):
    written = random_model(seed)
    if arguments.show:
        print(written.source, written.params)
    detail = ""
    try:
        outcome = (check_solution if arguments.solve else check_structure)(written)
    except Exception as error:
        outcome = "refused" if isinstance(error, qjax.InputError) else "wrong"
        detail = f"{type(error).__name__}: {error}"
    outcomes[outcome] += 1
    if outcome != AGREES:
        print(seed, outcome, detail, flush=True)
print(dict(outcomes))
sys.exit(outcomes["wrong"] > 0)
