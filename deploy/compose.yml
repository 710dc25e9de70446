# Three servers behind a balancer, their database, and two runners. See docs/cluster.md.
version: "2.4"

x-built: &built
  context: ..
  dockerfile: deploy/Dockerfile
  args: [BASE]

services:
  database:
    build: { <<: *built, target: database }
    environment:
      PASSWORD: ${DATABASE_PASSWORD:?}
    volumes: [database:/database]
    networks: [inside]
    restart: unless-stopped

  server:
    build: *built
    command: server --config /etc/pipeline.toml
    scale: 3
    environment:
      PIPELINE_DATABASE: postgres://pipeline:${DATABASE_PASSWORD:?}@database/postgres
      PIPELINE_ADMIN_TOKEN: ${PIPELINE_ADMIN_TOKEN:?}
      PIPELINE_BLOBS: ${PIPELINE_BLOBS:-/shared/blobs}
      AWS_ACCESS_KEY_ID:
      AWS_SECRET_ACCESS_KEY:
      AWS_REGION:
      AWS_ENDPOINT:
    volumes: [shared:/shared, ./server.toml:/etc/pipeline.toml:ro]
    networks: [inside]
    depends_on: [database]
    restart: unless-stopped

  balancer:
    build: { <<: *built, target: balancer }
    volumes: [./haproxy.cfg:/etc/haproxy/haproxy.cfg:ro]
    ports: ["${LISTEN:-127.0.0.1:8153}:8153"]
    networks:
      inside: { ipv4_address: "${NETWORK:-172.30.153}.254" }
      outside:
    depends_on: [server]
    restart: unless-stopped

  runner:
    build: *built
    command: runner --label linux --slots 2
    scale: 2
    init: true
    environment:
      PIPELINE_URL: http://balancer:8153
      PIPELINE_TOKEN: ${RUNNER_TOKEN:-}
    networks: [outside]
    # For its stages to end.
    stop_grace_period: 10m
    restart: unless-stopped

# Stages reach the balancer, and neither the servers nor the database.
networks:
  inside:
    ipam:
      config: [{ subnet: "${NETWORK:-172.30.153}.0/24" }]
  outside:

volumes:
  database:
  shared:
