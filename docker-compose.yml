# Written by nearfix deploy. Put your own changes in docker-compose.override.yml. [cd1747d2]
services:
  fusion:
    command:
    - fusion
    - /etc/nearfix/site.toml
    - --data
    - /data
    - --simulator
    - "http://simulator:8000"
    environment:
      NEARFIX_HOST: "0.0.0.0"
      NEARFIX_PORT: "8000"
      NEARFIX_ALLOW_UNAUTHENTICATED: "1"
      NEARFIX_RETENTION_S: "600"
      RESTART_AFTER_CHECKS: "12"
      WHEN_READY: "Open the live map at http://127.0.0.1:8000"
    volumes:
    - "./deploy/container-site.toml:/etc/nearfix/site.toml:ro,z"
    - "fusion:/data"
    ports:
    - "127.0.0.1:8000:8000"
    image: "nearfix:local"
    init: true
    restart: unless-stopped
    stop_grace_period: "2s"
    read_only: true
    tmpfs:
    - "/tmp:size=64m"
    cap_drop:
    - ALL
    security_opt:
    - "no-new-privileges:true"
    mem_limit: "1024m"
    healthcheck:
      test:
      - CMD
      - bash
      - /opt/image/healthcheck.sh
      interval: "5s"
      timeout: "5s"
      start_period: "300s"
    logging:
      driver: json-file
      options:
        max-size: "10m"
        max-file: "3"
    pull_policy: never
    build:
      context: "."
      args:
        BASE_IMAGE: "${NEARFIX_BASE_IMAGE:-python:3.11-slim}"
  station-bs1:
    command:
    - station
    - --data
    - /data
    - "--"
    - /etc/nearfix/site.toml
    - bs1
    environment:
      NEARFIX_HOST: "0.0.0.0"
      NEARFIX_PORT: "8000"
      NEARFIX_ALLOW_UNAUTHENTICATED: "1"
      NEARFIX_RETENTION_S: "600"
      RESTART_AFTER_CHECKS: "12"
    volumes:
    - "./deploy/container-site.toml:/etc/nearfix/site.toml:ro,z"
    - "station-bs1:/data"
    ports:
    - "127.0.0.1:8001:8000"
    image: "nearfix:local"
    init: true
    restart: unless-stopped
    stop_grace_period: "2s"
    read_only: true
    tmpfs:
    - "/tmp:size=64m"
    cap_drop:
    - ALL
    security_opt:
    - "no-new-privileges:true"
    mem_limit: "1024m"
    healthcheck:
      test:
      - CMD
      - bash
      - /opt/image/healthcheck.sh
      interval: "5s"
      timeout: "5s"
      start_period: "300s"
    logging:
      driver: json-file
      options:
        max-size: "10m"
        max-file: "3"
    pull_policy: never
    depends_on:
    - fusion
  station-bs2:
    command:
    - station
    - --data
    - /data
    - "--"
    - /etc/nearfix/site.toml
    - bs2
    environment:
      NEARFIX_HOST: "0.0.0.0"
      NEARFIX_PORT: "8000"
      NEARFIX_ALLOW_UNAUTHENTICATED: "1"
      NEARFIX_RETENTION_S: "600"
      RESTART_AFTER_CHECKS: "12"
    volumes:
    - "./deploy/container-site.toml:/etc/nearfix/site.toml:ro,z"
    - "station-bs2:/data"
    ports:
    - "127.0.0.1:8002:8000"
    image: "nearfix:local"
    init: true
    restart: unless-stopped
    stop_grace_period: "2s"
    read_only: true
    tmpfs:
    - "/tmp:size=64m"
    cap_drop:
    - ALL
    security_opt:
    - "no-new-privileges:true"
    mem_limit: "1024m"
    healthcheck:
      test:
      - CMD
      - bash
      - /opt/image/healthcheck.sh
      interval: "5s"
      timeout: "5s"
      start_period: "300s"
    logging:
      driver: json-file
      options:
        max-size: "10m"
        max-file: "3"
    pull_policy: never
    depends_on:
    - fusion
  station-bs3:
    command:
    - station
    - --data
    - /data
    - "--"
    - /etc/nearfix/site.toml
    - bs3
    environment:
      NEARFIX_HOST: "0.0.0.0"
      NEARFIX_PORT: "8000"
      NEARFIX_ALLOW_UNAUTHENTICATED: "1"
      NEARFIX_RETENTION_S: "600"
      RESTART_AFTER_CHECKS: "12"
    volumes:
    - "./deploy/container-site.toml:/etc/nearfix/site.toml:ro,z"
    - "station-bs3:/data"
    ports:
    - "127.0.0.1:8003:8000"
    image: "nearfix:local"
    init: true
    restart: unless-stopped
    stop_grace_period: "2s"
    read_only: true
    tmpfs:
    - "/tmp:size=64m"
    cap_drop:
    - ALL
    security_opt:
    - "no-new-privileges:true"
    mem_limit: "1024m"
    healthcheck:
      test:
      - CMD
      - bash
      - /opt/image/healthcheck.sh
      interval: "5s"
      timeout: "5s"
      start_period: "300s"
    logging:
      driver: json-file
      options:
        max-size: "10m"
        max-file: "3"
    pull_policy: never
    depends_on:
    - fusion
  station-bs4:
    command:
    - station
    - --data
    - /data
    - "--"
    - /etc/nearfix/site.toml
    - bs4
    environment:
      NEARFIX_HOST: "0.0.0.0"
      NEARFIX_PORT: "8000"
      NEARFIX_ALLOW_UNAUTHENTICATED: "1"
      NEARFIX_RETENTION_S: "600"
      RESTART_AFTER_CHECKS: "12"
    volumes:
    - "./deploy/container-site.toml:/etc/nearfix/site.toml:ro,z"
    - "station-bs4:/data"
    ports:
    - "127.0.0.1:8004:8000"
    image: "nearfix:local"
    init: true
    restart: unless-stopped
    stop_grace_period: "2s"
    read_only: true
    tmpfs:
    - "/tmp:size=64m"
    cap_drop:
    - ALL
    security_opt:
    - "no-new-privileges:true"
    mem_limit: "1024m"
    healthcheck:
      test:
      - CMD
      - bash
      - /opt/image/healthcheck.sh
      interval: "5s"
      timeout: "5s"
      start_period: "300s"
    logging:
      driver: json-file
      options:
        max-size: "10m"
        max-file: "3"
    pull_policy: never
    depends_on:
    - fusion
  simulator:
    command:
    - simulate
    - /etc/nearfix/site.toml
    - --serve
    - --scene
    - open
    - --users
    - "2"
    - --rate
    - "5.0"
    - --blockage-every
    - "15"
    environment:
      NEARFIX_HOST: "0.0.0.0"
      NEARFIX_PORT: "8000"
      NEARFIX_ALLOW_UNAUTHENTICATED: "1"
      NEARFIX_RETENTION_S: "600"
      RESTART_AFTER_CHECKS: "12"
    volumes:
    - "./deploy/container-site.toml:/etc/nearfix/site.toml:ro,z"
    image: "nearfix:local"
    init: true
    restart: unless-stopped
    stop_grace_period: "2s"
    read_only: true
    tmpfs:
    - "/tmp:size=64m"
    cap_drop:
    - ALL
    security_opt:
    - "no-new-privileges:true"
    mem_limit: "1024m"
    healthcheck:
      test:
      - CMD
      - bash
      - /opt/image/healthcheck.sh
      interval: "5s"
      timeout: "5s"
      start_period: "300s"
    logging:
      driver: json-file
      options:
        max-size: "10m"
        max-file: "3"
    pull_policy: never
    depends_on:
    - fusion
volumes:
  fusion: {}
  station-bs1: {}
  station-bs2: {}
  station-bs3: {}
  station-bs4: {}
