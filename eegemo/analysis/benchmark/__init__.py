"""A suite of methods by tasks: its file, what it will cost, and its table of results."""
