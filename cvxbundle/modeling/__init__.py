"""From a CVXPY problem to a ``Composite``, and the answer back."""
