"""The types that a log stores."""
