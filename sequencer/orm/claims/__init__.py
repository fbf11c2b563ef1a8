"""Numbers inside the application's own transaction: the core of the framework integrations."""
