"""Read models in the application's database, for any framework. See docs/following.md."""
