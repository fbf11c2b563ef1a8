"""Apache Kafka's jars, fetched once through Maven and cached outside the checkout."""

import os
import sys
import tempfile
from pathlib import Path

from testbed.process import run
from testbed.programs import MAVEN, cache_directory, exclusive

KAFKA_VERSION = os.environ.get("TESTBED_KAFKA_VERSION", "4.1.1")
_COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
_POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>testbed</groupId><artifactId>kafka</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId>
      <version>{KAFKA_VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""


def kafka_classpath() -> str:
    """The class path of the broker and its storage tool."""
    jars = cache_directory() / f"kafka-{KAFKA_VERSION}"
    with exclusive(jars.parent / "kafka.lock"):
        if not jars.exists():
            _fetch(jars)
    return f"{jars}/*"


def _fetch(jars: Path) -> None:
    print(f"testbed: fetching Kafka {KAFKA_VERSION} into {jars}", file=sys.stderr)
    # Renamed into place when whole, so that a broken download is never taken for a cache.
    with tempfile.TemporaryDirectory(dir=jars.parent) as scratch:
        Path(scratch, "pom.xml").write_text(_POM)
        run([MAVEN.path(), "-B", "-q", _COPY, "-DoutputDirectory=jars"], cwd=scratch)
        Path(scratch, "jars").rename(jars)
