"""For a project with Django REST framework, which calls no `full_clean`."""

from rest_framework import exceptions, views

from sequencer import DocumentRefused, InvalidInput, SequenceExhausted


def exception_handler(error, context):
    if isinstance(error, DocumentRefused | SequenceExhausted | InvalidInput):
        error = exceptions.ValidationError(str(error), code=error.code)
    return views.exception_handler(error, context)
