"""A plan as JSON, as a table and as a page."""
