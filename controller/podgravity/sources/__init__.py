"""Gathers a plan's input from files, a cluster and Prometheus, for the CLI and the operator alike."""
