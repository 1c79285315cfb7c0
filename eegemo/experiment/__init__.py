"""A checked configuration, and the run that it plans on some windows."""
