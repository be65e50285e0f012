# A whole link: `docker compose up`. docs/containers.md lists the variables.

x-container: &container
  build:
    context: .
    args:
      BASE_IMAGE: ${QKE_BASE_IMAGE:-python:3.11-slim}
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  ulimits: { core: 0 } # memory holds key
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: { max-size: 10m, max-file: "3" }

x-service: &service
  <<: *container
  restart: unless-stopped
  depends_on:
    init: { condition: service_completed_successfully }
  # Docker still resolves the containers' names. That of an absent one fails at once, and is
  # not passed on to a server outside.
  dns: [127.0.0.1]

x-health: &health
  interval: 20s # each probe starts a Python
  timeout: 5s
  retries: 3
  start_period: 3m # a first start compiles kernels

x-probe: &probe |
  import http.client, sys
  service = http.client.HTTPConnection("127.0.0.1", int(sys.argv[1]))
  service.request("GET", "/health")
  sys.exit(service.getresponse().status != 200)

# An empty value leaves the default.
x-party-settings: &party-settings
  QKE_PROTOCOL: ${QKE_PROTOCOL:-}
  QKE_CODE: ${QKE_CODE:-}
  QKE_CODE2: ${QKE_CODE2:-}
  QKE_MU: ${QKE_MU:-}
  QKE_EPSILON: ${QKE_EPSILON:-}
  QKE_SOURCE: ${QKE_SOURCE:-}
  QKE_Z_BASIS: ${QKE_Z_BASIS:-}
  QKE_INTENSITIES: ${QKE_INTENSITIES:-}
  QKE_INTENSITY_SHARES: ${QKE_INTENSITY_SHARES:-}
  QKE_INTENSITY_ERROR: ${QKE_INTENSITY_ERROR:-}
  QKE_KEY_RATE: ${QKE_KEY_RATE:-}
  QKE_CLOCK: ${QKE_CLOCK:-}
  QKE_POOL_CAPACITY_BITS: ${QKE_POOL_CAPACITY_BITS:-}
  QKE_KEY_LIFETIME: ${QKE_KEY_LIFETIME:-}
  QKE_REQUIRE_EPSILON: ${QKE_REQUIRE_EPSILON:-}
  QKE_APPLICATIONS: ${QKE_APPLICATIONS:-}
  QKE_ALICE_KME_ID: ${QKE_ALICE_KME_ID:-}
  QKE_BOB_KME_ID: ${QKE_BOB_KME_ID:-}
  QKE_APP_CA: ${QKE_APP_CA:-}
  QKE_ROUND_TIMEOUT: ${QKE_ROUND_TIMEOUT:-}
  QKE_LOG_FORMAT: ${QKE_LOG_FORMAT:-}

services:
  init:
    <<: *container
    command: >-
      init /link --if-missing --alice-host alice --bob-host bob --channel-host channel
      ${QKE_INIT_FLAGS:-}
    network_mode: none
    volumes:
      - alice:/link/alice
      - bob:/link/bob
      - channel:/link/channel
      - apps:/link/apps
      - operator:/link/operator
      - ca:/link/ca

  alice:
    <<: *service
    command: alice --config /link/alice/config.toml
    environment:
      <<: *party-settings
      QKE_ROUND_BITS: ${QKE_ROUND_BITS:-}
      QKE_ROUND_INTERVAL: ${QKE_ROUND_INTERVAL:-}
      QKE_API_LISTEN: 0.0.0.0:7402
      QKE_MONITOR_LISTEN: 0.0.0.0:7404
    volumes: ["alice:/link/alice", "alice-cache:/cache"]
    networks: [classical, quantum-alice, access-alice]
    ports:
      - 127.0.0.1:${QKE_ALICE_API_PORT:-7402}:7402
      - 127.0.0.1:${QKE_ALICE_MONITOR_PORT:-7404}:7404
    healthcheck:
      <<: *health
      test: [CMD, python, -c, *probe, "7404"]

  bob:
    <<: *service
    command: bob --config /link/bob/config.toml
    environment:
      <<: *party-settings
      QKE_API_LISTEN: 0.0.0.0:7403
      QKE_MONITOR_LISTEN: 0.0.0.0:7405
    volumes: ["bob:/link/bob", "bob-cache:/cache"]
    networks: [classical, quantum-bob, access-bob]
    ports:
      - 127.0.0.1:${QKE_BOB_API_PORT:-7403}:7403
      - 127.0.0.1:${QKE_BOB_MONITOR_PORT:-7405}:7405
    healthcheck:
      <<: *health
      test: [CMD, python, -c, *probe, "7405"]

  channel:
    <<: *service
    command: channel --config /link/channel/config.toml
    environment:
      QKE_QBER: ${QKE_QBER:-}
      QKE_LOSS: ${QKE_LOSS:-}
      QKE_EVE: ${QKE_EVE:-}
      QKE_ATTACK: ${QKE_ATTACK:-}
      QKE_DISTANCE: ${QKE_DISTANCE:-}
      QKE_ATTENUATION: ${QKE_ATTENUATION:-}
      QKE_EFFICIENCY: ${QKE_EFFICIENCY:-}
      QKE_DARK: ${QKE_DARK:-}
      QKE_LOG_FORMAT: ${QKE_LOG_FORMAT:-}
      QKE_MONITOR_LISTEN: 0.0.0.0:7406
    volumes: ["channel:/link/channel:ro"]
    networks: [quantum-alice, quantum-bob, access-channel]
    ports:
      - 127.0.0.1:${QKE_CHANNEL_MONITOR_PORT:-7406}:7406
    healthcheck:
      <<: *health
      test: [CMD, python, -c, *probe, "7406"]

  web:
    <<: *service
    command: >-
      web /link --listen 0.0.0.0:7407 --channel channel:7400
      --alice-api alice:7402 --bob-api bob:7403
      --alice-monitor alice:7404 --bob-monitor bob:7405
    volumes: ["operator:/link/operator:ro", "apps:/link/apps:ro"]
    networks: [access-alice, access-bob, access-channel]
    ports:
      - 127.0.0.1:${QKE_WEB_PORT:-7407}:7407
    healthcheck:
      <<: *health
      test: [CMD, python, -c, *probe, "7407"]

# Alice and Bob share the classical network and no other, so a cut there is a real one.
networks:
  classical: { internal: true }
  quantum-alice: { internal: true }
  quantum-bob: { internal: true }
  # For the published ports and the page.
  access-alice:
  access-bob:
  access-channel:

volumes:
  alice:
  bob:
  channel:
  apps:
  operator:
  ca:
  # A cache holds code, so Alice and Bob do not share one.
  alice-cache:
  bob-cache:
