"""Where an archive lies: the port `Place`, and its adapters for a folder and for S3."""
