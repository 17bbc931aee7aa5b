"""`posterior`: models with named parameters, as functions of one unconstrained vector."""
