"""A made-up shop, for trying podgravity without a cluster."""
