"""A mypy plugin that gives a class under `@with_fields_of(Options)` the fields of `Options`.

Only the check of our own source needs it. A user's call is checked against the TypedDict itself.
"""

from mypy.plugin import Plugin
from mypy.plugins.common import add_attribute_to_class


def add_fields(context):
    options = context.reason.args[0].node
    for name, kind in options.typeddict_type.items.items():
        add_attribute_to_class(context.api, context.cls, name, kind, overwrite_existing=True)
    return True


class SettingsPlugin(Plugin):
    def get_class_decorator_hook_2(self, fullname):
        return add_fields if fullname == "sequencer.engine.settings.with_fields_of" else None


def plugin(version):
    return SettingsPlugin
