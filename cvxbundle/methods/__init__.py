"""The primal-dual iteration, its step rules, scaling, stopping and verdicts."""
