"""Text files as people save them. The content tells the format, never the name."""
