"""The operator's commands. `admin.py` is the way in."""
