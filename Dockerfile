# A worker, or with `serve` a server.
# For commands of your own, copy their module to /app and run: worker module:app
FROM python:3.11-slim-bookworm

COPY . /src
RUN pip install --no-cache-dir -c /src/constraints.txt "/src[postgres,serve]"

WORKDIR /app
USER 10001
ENTRYPOINT ["sequencer"]
CMD ["worker"]
