"""The client of the workers: it sends commands to their topic, and reads the replies."""
