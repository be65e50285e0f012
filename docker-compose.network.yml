# Three sites, a container each: `docker compose -f docker-compose.network.yml up`.
# A container runs its site's node and its ends of the links. See docs/networks.md.

x-container: &container
  build:
    context: .
    args:
      BASE_IMAGE: ${QKE_BASE_IMAGE:-python:3.11-slim}
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  ulimits: { core: 0 } # a core file would hold key
  logging:
    driver: json-file
    options: { max-size: 10m, max-file: "3" }
  # The sites share these, so this shows a network and keeps no site's secrets from another.
  volumes: ["network:/link", "cache:/cache"]

x-site: &site
  <<: *container
  restart: unless-stopped
  depends_on:
    init: { condition: service_completed_successfully }
  dns: [127.0.0.1] # the name of an absent site fails at once

services:
  init:
    <<: *container
    command: >-
      network init /link/network --if-missing --links paris-lyon,lyon-nice
      --hosts paris=paris,lyon=lyon,nice=nice --api-host 0.0.0.0 ${QKE_INIT_FLAGS:-}
    network_mode: none

  paris:
    <<: *site
    command: network run /link/network --site paris
    ports: ["127.0.0.1:${QKE_PARIS_API_PORT:-7501}:7501"]

  lyon:
    <<: *site
    command: network run /link/network --site lyon
    ports: ["127.0.0.1:${QKE_LYON_API_PORT:-7504}:7504"]

  nice:
    <<: *site
    command: network run /link/network --site nice
    ports: ["127.0.0.1:${QKE_NICE_API_PORT:-7507}:7507"]

volumes:
  network:
  cache:
