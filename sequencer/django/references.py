"""How the log names a model instance, as a tenant or as an object."""

from typing import Any

from django.db import models

from sequencer.errors import InvalidInput


def tenant_name(tenant: Any) -> Any:
    """A model instance as `shop.org:17`. Anything else is checked later."""
    return ":".join(ref_of(tenant)) if isinstance(tenant, models.Model) else tenant


def ref_of(instance: models.Model) -> tuple[str, str]:
    """The same for a row, whether it is loaded as a proxy, a child or its parent."""
    options = instance._meta.concrete_model._meta
    while options.pk.remote_field and options.pk.remote_field.parent_link:
        options = options.pk.related_model._meta.concrete_model._meta
    if (key := getattr(instance, options.pk.attname)) is None:
        raise InvalidInput(f"the {options.label} has no primary key yet: save it first")
    return options.label_lower, str(options.pk.to_python(key))
