"""The planner's hot loops, compiled by numba. Pods, nodes, parties and flows are indices here."""
