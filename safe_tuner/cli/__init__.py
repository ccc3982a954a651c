"""The command line. It is the only part of the package that prints."""
