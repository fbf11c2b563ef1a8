"""All settings of `connect`: those of the processor, and those that only the ways in need.

One configuration serves a server, its clients and the workers, so each accepts all of them.
"""

from typing import Annotated, TypedDict

from sequencer.engine.settings import Default, with_fields_of
from sequencer.processor.settings import ProcessorOptions, Settings


class AccessOptions(TypedDict, total=False):
    """Who may reach a server, and how it and its clients trust each other."""

    token: Annotated[str | None, Default(None)]
    read_token: Annotated[str | None, Default(None)]
    allowed_hosts: Annotated[str, Default("")]
    tls_cert_file: Annotated[str | None, Default(None)]
    tls_key_file: Annotated[str | None, Default(None)]
    tls_ca_file: Annotated[str | None, Default(None)]


class ConnectOptions(ProcessorOptions, AccessOptions, total=False):
    """The settings of `connect`, as keyword arguments. See docs/settings.md."""

    shared_writer: Annotated[bool, Default(False)]


@with_fields_of(ConnectOptions)
class ConnectSettings(Settings, frozen=True):
    """What a user's settings are parsed into. The layers below know it only as `Settings`."""
