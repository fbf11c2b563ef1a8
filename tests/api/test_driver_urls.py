"""A URL from SQLAlchemy's settings names the same PostgreSQL log, through every way in."""

import subprocess
import sys

import pytest

import sequencer
from storage_adapters.urls import same_place

ONLY_POSTGRES = [pytest.param("postgres", marks=pytest.mark.servers)]


@pytest.mark.parametrize("new_database", ONLY_POSTGRES, indirect=True)
async def test_a_url_may_name_a_driver(new_database):
    plain = new_database()
    named = plain.replace("postgresql:", "postgresql+psycopg:")
    with_ssl = plain.replace("postgresql:", "postgresql+asyncpg:") + "?ssl=disable"
    for number, urls in enumerate([(plain,), (named,), (with_ssl, named)], 1):
        async with sequencer.connect(*urls) as seq:
            assert await seq.next("acme", "order") == number
    command = [sys.executable, "-m", "sequencer", "--log", named, "next", "acme", "order"]
    assert subprocess.check_output(command, text=True) == "4\n"
    assert same_place(plain, named)
