"""Runs in shapiq's own environment. Asks for the game's values, and answers, in lines of JSON."""

import json
import sys

import numpy as np
from shapiq.approximator import OddSHAP, RegressionMSR


def main(method, n, budget, seed):
    pipe, sys.stdout = sys.stdout, sys.stderr

    def game(coalitions):
        print(json.dumps({"ask": np.asarray(coalitions, dtype=int).tolist()}), file=pipe, flush=True)
        return np.array(json.loads(sys.stdin.readline()))

    # OddSHAP's default. RegressionMSR's own favours the extreme sizes, where a classifier is flat.
    even = np.pad(np.full(n - 1, 1 / (n - 1)), 1)
    options = {"sampling_weights": even, "random_state": seed}
    estimator = RegressionMSR(n, "SV", **options) if method == "RegressionMSR" else OddSHAP(n, **options)
    found = estimator.approximate(budget, game)
    print(json.dumps({"values": [float(found[player,]) for player in range(n)]}), file=pipe, flush=True)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
