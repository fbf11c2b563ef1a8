# Backends, a worker and an HTTP server for development: docker compose up --wait
#
#   From the host                                            From another container
#   kafka://127.0.0.1:9092                                   kafka://kafka:19092
#   redis://127.0.0.1:6379                                   redis://redis:6379
#   postgresql://sequencer:sequencer@127.0.0.1/sequencer     the same, at host postgres
#   http://127.0.0.1:7400                                    http://server:7400
#
# The HTTP server's token is SEQUENCER_TOKEN, or else development-token.
#
# One broker has no replica, and Kafka's durability comes from replicas: run three in production.

services:
  kafka:
    image: apache/kafka:4.1.1
    ports:
      - "127.0.0.1:9092:9092"
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      # A client goes on to the address that the broker advertises, so each side has a listener.
      KAFKA_LISTENERS: HOST://:9092,CONTAINERS://:19092,CONTROLLER://127.0.0.1:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,CONTAINERS://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,CONTAINERS:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: CONTAINERS
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "127.0.0.1:9092", --list]
      interval: 10s
      timeout: 15s
      retries: 6
      start_period: 30s

  redis:
    image: redis:7.4.6-alpine
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
    ports:
      - "127.0.0.1:6379:6379"
    volumes:
      - redis:/data
    healthcheck:
      # redis-cli also succeeds on an error reply, such as LOADING.
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
      timeout: 3s
      retries: 12

  postgres:
    image: postgres:17.6-alpine
    ports:
      - "127.0.0.1:5432:5432"
    environment:
      POSTGRES_USER: sequencer
      POSTGRES_PASSWORD: sequencer
      POSTGRES_DB: sequencer
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP: the temporary server of the first start answers on the Unix socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, sequencer]
      interval: 5s
      timeout: 3s
      retries: 12

  # The built-in commands. More of them: docker compose up --wait --scale worker=3
  worker:
    build: .
    command: [worker, --metrics-port, "9464"]
    environment:
      SEQUENCER_LOG: kafka://kafka:19092
      SEQUENCER_STORE: redis://redis:6379
    depends_on:
      kafka:
        condition: service_healthy
      redis:
        condition: service_healthy
    restart: unless-stopped
    stop_grace_period: 30s
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - from urllib.request import urlopen; urlopen("http://127.0.0.1:9464/ready")
      interval: 5s
      timeout: 3s
      retries: 12

  # The built-in commands over HTTP, on a log of its own in PostgreSQL.
  server:
    build: .
    command: [serve, --listen, "0.0.0.0:7400"]
    ports:
      - "127.0.0.1:7400:7400"
    environment:
      SEQUENCER_LOG: postgresql://sequencer:sequencer@postgres/sequencer
      SEQUENCER_TOKEN: ${SEQUENCER_TOKEN:-development-token}
      SEQUENCER_ALLOWED_HOSTS: server
    depends_on:
      postgres:
        condition: service_healthy
    restart: unless-stopped
    stop_grace_period: 30s
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - from urllib.request import urlopen; urlopen("http://127.0.0.1:7400/ready")
      interval: 5s
      timeout: 3s
      retries: 12

volumes:
  kafka:
  redis:
  postgres:
