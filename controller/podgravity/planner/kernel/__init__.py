"""The planner's hot loops, compiled by numba. Pods, nodes, peers and flows are indices here."""
