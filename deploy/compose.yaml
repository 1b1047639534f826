# docker compose -f deploy/compose.yaml up --build
# The processes talk over ipc in a shared volume, so no ZeroMQ port is open. For a cell of your own, add the volume
# ./cell.toml:/etc/covrx/cell.toml:ro below. HTTP must bind 0.0.0.0 inside a container, so `hosts=` keeps its check
# of the Host header on. Add there any other name by which you reach it.
name: covrx

x-covrx: &covrx
  build: {context: .., dockerfile: deploy/Dockerfile}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  tmpfs: [/tmp]
  volumes: [sockets:/run/covrx, kernels:/var/cache/covrx, logs:/var/log/covrx]

services:
  emulator:
    <<: *covrx
    command: >
      covsim emit --cell /etc/covrx/cell.toml --samples ipc:///run/covrx/samples --grants ipc:///run/covrx/grants
  receiver:
    <<: *covrx
    command: >
      covrx run --cell /etc/covrx/cell.toml --source ipc:///run/covrx/samples --follow
      --reports ipc:///run/covrx/reports --http 0.0.0.0:9550?hosts=receiver
      --log /var/log/covrx/reports.jsonl --log-max-mb 256 --log-keep 20
    ports: ["127.0.0.1:9550:9550"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:9550/health')"]
      interval: 10s
      start_period: 2m
  feedback:
    <<: *covrx
    command: >
      covrx feedback --cell /etc/covrx/cell.toml --reports ipc:///run/covrx/reports --grants ipc:///run/covrx/grants
  monitor:
    <<: *covrx
    command: >
      covrx monitor --cell /etc/covrx/cell.toml --reports ipc:///run/covrx/reports --http 0.0.0.0:8550?hosts=monitor
    ports: ["127.0.0.1:8550:8550"]
  forward:  # MQTT=mqtts://USER@HOST/covrx docker compose -f deploy/compose.yaml --profile mqtt up --build
    <<: *covrx
    profiles: [mqtt]
    depends_on: [receiver]
    environment: [COVRX_MQTT_PASSWORD]
    command: covrx forward --log /var/log/covrx/reports.jsonl --mqtt=${MQTT:-}
  fuse:  # SITES="--reports tcp://north:5551 --reports tcp://south:5551" docker compose … --profile sites up fuse
    <<: *covrx
    profiles: [sites]
    command: >
      covrx fuse --cell /etc/covrx/cell.toml ${SITES:-} --publish ${NETWORK:-tcp://*:5561}
      --log /var/log/covrx/network.jsonl --log-max-mb 256 --log-keep 20
    ports: ["${NETWORK_HOST:-127.0.0.1}:5561:5561"]  # Give NETWORK keys before you open it to other hosts.

volumes:
  sockets:
  kernels:
  logs:
