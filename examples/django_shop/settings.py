from pathlib import Path

INSTALLED_APPS = ["billing"]
INSTALLED_APPS += ["sequencer.django"]
SEQUENCER = {"series": {"invoice": {"format": "INV-{YYYY}-{0000}", "reset": "yearly"}}}

DATABASES = {
    "default": {
        "ENGINE": "django.db.backends.sqlite3",
        "NAME": Path(__file__).parent / "db.sqlite3",
        "ATOMIC_REQUESTS": True,
    }
}
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
ROOT_URLCONF = "billing.views"
TIME_ZONE = "UTC"
DEBUG = True
SECRET_KEY = "only for this example"
