"""What the server, the workers and their clients share."""
