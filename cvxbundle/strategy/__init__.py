"""Which stage runs first, which next, and the running of them."""
