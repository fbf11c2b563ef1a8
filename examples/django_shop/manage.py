"""A small Django project with gapless invoice numbers.

python manage.py migrate
python manage.py runserver
curl -d org=acme -d total=120 127.0.0.1:8000/invoices
python manage.py sequencer documents report
python manage.py test
"""

import os
import sys

from django.core.management import execute_from_command_line

if __name__ == "__main__":
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "settings")
    execute_from_command_line(sys.argv)
