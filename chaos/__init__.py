"""A fault run on real servers, with an audit of its own: `python -m chaos --help`."""
