"""Runs the real engine on a virtual clock under seeded faults. For development: not shipped."""
