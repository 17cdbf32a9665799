"""The demo: ``python -m cvxbundle`` solves one model both ways."""

import cvxpy as cp
import numpy as np

from . import compare, decompose


def main() -> None:
    rng = np.random.default_rng(0)
    features = rng.standard_normal((2000, 100))
    labels = np.sign(features @ rng.standard_normal(100) + 5 * rng.standard_normal(2000))
    w = cp.Variable(100, name="w")
    loss = cp.mean(cp.logistic(-cp.multiply(labels, features @ w)))
    problem = cp.Problem(cp.Minimize(loss + 0.01 * cp.norm1(w)), [cp.sum(w) == 0])

    print("Sparse logistic regression on 2000 x 100 features, with weights that sum to zero.\n")
    print(decompose(problem), end="\n\n")
    print('Solving with method="bundle", then directly with Clarabel...\n', flush=True)
    print(compare(problem))


if __name__ == "__main__":
    main()
