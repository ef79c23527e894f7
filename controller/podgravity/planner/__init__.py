"""From a snapshot and a policy to a plan. `planning.plan` is the one way in."""
