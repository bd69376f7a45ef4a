# docker compose -f deploy/compose.yaml up --build --detach
name: coppice
services:
  coppice:
    build: ..
    # Allow lists see initiators' own addresses, discovery gives a reachable one, and the web page stays on loopback.
    network_mode: host
    volumes:
      - data:/var/lib/coppice
      - ./container.yaml:/etc/coppice/coppice.yaml:ro
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ulimits:
      nofile: 65536
    restart: unless-stopped
    stop_grace_period: 5m
volumes:
  data:
