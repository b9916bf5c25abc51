"""Check a range of random models. It prints each that fails, and then the counts."""

import argparse
import collections
import signal
import sys

import jax

from random_models.checks import check_solution, check_structure, has_plain_rates
from random_models.writing import random_model

# Compiled programs are dropped after so many models, so that a long run needs no more memory than a short one.
MODELS_KEPT = 50

parser = argparse.ArgumentParser(prog="python -m random_models", description=__doc__)
parser.add_argument("first", type=int, help="the first seed")
parser.add_argument("count", type=int, help="the number of models")
parser.add_argument("--no-gradient", action="store_true", help="leave out the gradient, which is most of the cost")
parser.add_argument("--seconds", type=int, default=0, help="give up on a model after so long, and count it apart")
parser.add_argument("--show", action="store_true", help="print each model")
arguments = parser.parse_args()


class OutOfTime(BaseException):
    pass


def give_up(*_):
    raise OutOfTime


if arguments.seconds:
    signal.signal(signal.SIGALRM, give_up)
outcomes = collections.Counter()
for seed in range(arguments.first, arguments.first + arguments.count):
    written = random_model(seed)
    if arguments.show:
        print(written.source, written.params)
    try:
        if arguments.seconds:
            signal.alarm(arguments.seconds)
        if has_plain_rates(written):
            check_structure(written)
        outcomes[check_solution(written, not arguments.no_gradient)] += 1
    except Exception as error:
        outcomes["fail"] += 1
        print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
    except OutOfTime:
        outcomes["out of time"] += 1
    except KeyboardInterrupt:
        break
    finally:
        if arguments.seconds:
            signal.alarm(0)
    if seed % MODELS_KEPT == 0:
        jax.clear_caches()
counts = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common())
print(f"Seeds {arguments.first} to {arguments.first + outcomes.total() - 1}: {counts}.")
sys.exit(outcomes["fail"] > 0)
