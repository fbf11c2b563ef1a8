"""What the Django and SQLAlchemy integrations share."""
