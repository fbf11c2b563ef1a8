"""An archive in an S3 bucket. boto3 finds the credentials in its usual places."""

import re
import threading
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, TypeVar

from storage_adapters.places.base import BlockingPlace

T = TypeVar("T")

# This error quotes the header, which may be a session token with a line break at its end.
_QUOTED_HEADER = re.compile(r"Invalid header value.*", re.DOTALL)


class Bucket(BlockingPlace):
    def __init__(
        self, address: str, bucket: str, prefix: str, options: dict[str, str], seconds: float
    ) -> None:
        """`prefix` is empty, or ends in a slash. `seconds` bounds each wait for the server."""
        super().__init__(address, seconds)
        self._bucket = bucket
        self._prefix = prefix
        self._options = options
        self._seconds = seconds
        self._client: Any = None
        self._connecting = threading.Lock()

    async def prepare(self) -> None:
        if self._client is None:  # Making the client may wait for credentials, so that is timed.
            await self._in_thread(partial(self._guarded, partial(import_module, "boto3")))

    async def create(self, name: str, data: bytes) -> bool:
        def work(client: Any) -> bool:
            try:
                client.put_object(**self._key(name), Body=data, IfNoneMatch="*")
            except client.exceptions.ClientError as error:
                code = error.response.get("Error", {}).get("Code")
                # S3 reports a conflict while another process is creating the same object.
                if code == "ConditionalRequestConflict":
                    client.get_waiter("object_exists").wait(
                        **self._key(name), WaiterConfig={"Delay": 1, "MaxAttempts": 5}
                    )
                elif code != "PreconditionFailed":
                    raise
                return False
            return True

        return await self._run(work)

    async def get(self, name: str) -> bytes | None:
        def work(client: Any) -> bytes | None:
            try:
                return bytes(client.get_object(**self._key(name))["Body"].read())
            except client.exceptions.NoSuchKey:
                return None

        return await self._run(work)

    async def names(self, folder: str) -> list[str]:
        def work(client: Any) -> list[str]:
            prefix, keys = f"{self._prefix}{folder}/", []
            listing = client.get_paginator("list_objects_v2")
            for page in listing.paginate(Bucket=self._bucket, Prefix=prefix, Delimiter="/"):
                keys += [each["Key"] for each in page.get("Contents", ())]
                keys += [each["Prefix"] for each in page.get("CommonPrefixes", ())]
            return [key.removeprefix(prefix).removesuffix("/") for key in keys]

        return await self._run(work)

    async def delete(self, name: str) -> None:
        await self._run(lambda client: client.delete_object(**self._key(name)))

    async def close(self) -> None:
        await super().close()
        if self._client is not None:
            self._client.close()

    def _key(self, name: str) -> dict[str, str]:
        return {"Bucket": self._bucket, "Key": self._prefix + name}

    async def _run(self, work: Callable[[Any], T]) -> T:
        return await self._in_thread(partial(self._guarded, lambda: work(self._connect())))

    def _guarded(self, work: Callable[[], T]) -> T:
        try:
            return work()
        except Exception as error:  # boto3 lets errors of urllib3 and ValueError through too.
            cause = _QUOTED_HEADER.sub("a credential holds a line break", str(error))
        raise self._unavailable(cause)

    def _connect(self) -> Any:
        """Importing boto3 and making a client take a while, so both wait for the first use."""
        with self._connecting:
            if self._client is None:
                endpoint = self._options.get("endpoint")
                config = import_module("botocore.config").Config(
                    connect_timeout=self._seconds,
                    read_timeout=self._seconds,
                    retries={"mode": "standard", "total_max_attempts": 2},
                    # Some providers refuse the newer checksums, and every object has its own.
                    request_checksum_calculation="when_required",
                    response_checksum_validation="when_required",
                )
                session = import_module("boto3").Session(region_name=self._options.get("region"))
                self._client = session.client("s3", endpoint_url=endpoint, config=config)
            return self._client
