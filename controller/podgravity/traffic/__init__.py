"""Where traffic comes from: Prometheus and its exporters, or a CSV file."""
