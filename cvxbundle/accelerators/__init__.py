"""Parts that propose a centre, a metric or multipliers. None of them decides a verdict."""
