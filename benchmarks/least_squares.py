"""`least_squares` on problems that the paper did not try, beside the plain solver and multi-start.

Each trial draws a truth, noisy data and a start. A fit succeeds if its objective is within 1% of
the one that the plain solver reaches from the truth. An evaluation is one call of f, of its
Jacobian or of the update, and multi-start gets as many as RE used in that trial.
"""

import argparse

from threadpoolctl import threadpool_limits

from harness.problems import (
    PROBLEMS,
    row,
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--steps", type=int, help="default: that of least_squares")
    parser.add_argument("--mu0", type=float, help="default: that of least_squares")
    parser.add_argument("--only", default="", help="run the problems with this text in their name")
    args = parser.parse_args()
    print(
        "| problem | plain | bare RE | `least_squares` | multi-start | wins / losses against plain "
        "| wins / losses against multi-start | median evaluations, plain / RE |"
    )
    print("| --- " * 8 + "|")
    with threadpool_limits(1):
        for name in PROBLEMS:
            if args.only in name:
                print(row(name, args.trials, steps=args.steps, mu0=args.mu0), flush=True)


if __name__ == "__main__":
    main()
