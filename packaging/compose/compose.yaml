# Three NATS nodes and two reconcilers. docs/install.md says how to start them.
name: nixfleet

x-nixfleet: &nixfleet
  build: { context: ../.., dockerfile: Containerfile }
  environment:
    NIXFLEET_FLEET: ${NIXFLEET_FLEET:-default}
    NIXFLEET_TRUST: /fleet/trust.json
    NIXFLEET_SOURCE: ${NIXFLEET_SOURCE:-/fleet/release}
  volumes:
    # The folder above the release, as `nixfleet release` replaces the release's own.
    - ./fleet:/fleet:ro
    - ./set-up.sh:/set-up.sh:ro
    - key:/var/lib/nixfleet
    - accounts:/var/lib/nixfleet-accounts

x-reconciler: &reconciler
  <<: *nixfleet
  command:
    - reconciler
    - --server=nats://nats-1:4222,nats://nats-2:4222,nats://nats-3:4222
    - --identity=/var/lib/nixfleet/reconciler.key
    - --accounts-file=/var/lib/nixfleet-accounts/nixfleet.conf
    - --replicas=3
  depends_on: [nats-1, nats-2, nats-3]
  restart: unless-stopped

x-nats: &nats
  image: nats:2.14-alpine
  entrypoint: [sh, /etc/nats/run-nats.sh]
  environment:
    ROUTE_PASSWORD: ${ROUTE_PASSWORD:?write a ROUTE_PASSWORD into .env}
  depends_on:
    set-up: { condition: service_completed_successfully }
  restart: unless-stopped
  volumes:
    - ./nats.conf:/etc/nats/nats.conf:ro
    - ./run-nats.sh:/etc/nats/run-nats.sh:ro
    - accounts:/etc/nats/accounts:ro
    # Each node keeps to a folder of its own in it.
    - streams:/data

services:
  set-up:
    <<: *nixfleet
    entrypoint: [sh, /set-up.sh]
  nats-1: { <<: *nats, hostname: nats-1, ports: ["127.0.0.1:4222:4222"] }
  nats-2: { <<: *nats, hostname: nats-2, ports: ["127.0.0.1:4223:4222"] }
  nats-3: { <<: *nats, hostname: nats-3, ports: ["127.0.0.1:4224:4222"] }
  reconciler-1: { <<: *reconciler, hostname: reconciler-1 }
  reconciler-2: { <<: *reconciler, hostname: reconciler-2 }

volumes:
  accounts:
  key:
  streams:
