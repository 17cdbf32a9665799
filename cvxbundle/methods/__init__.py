"""The paper: the iteration, cut models, step rules and the theorems' conditions."""
