"""What a series prints and when it resets: pure functions of a definition and a day."""
