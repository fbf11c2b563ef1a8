"""The calls without `await`, and what runs them."""
