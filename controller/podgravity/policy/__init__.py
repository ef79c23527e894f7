"""The DRAPolicy. One typed model is the source of its validation, its CRD and its reference page."""
