# An owner, a provider and the agent, to try f2-pg out. docs/deploying.md has the commands.
name: f2-pg

x-ready: &ready # Over TCP, since the server answers on its socket while it is still being set up.
  test: [CMD, pg_isready, --host=127.0.0.1, --username=postgres]
  interval: 2s
  retries: 30

services:
  owner:
    build: { context: .., dockerfile: docker/postgres.Dockerfile }
    environment:
      POSTGRES_PASSWORD: ${OWNER_PASSWORD:?set OWNER_PASSWORD}
    volumes:
      - ./owner.sql:/docker-entrypoint-initdb.d/owner.sql:ro
    healthcheck: *ready

  provider:
    image: postgres:18
    environment:
      POSTGRES_PASSWORD: ${PROVIDER_PASSWORD:?set PROVIDER_PASSWORD}
    healthcheck: *ready

  agent:
    build: { context: .., dockerfile: docker/agent.Dockerfile }
    environment:
      SOURCE_URL: postgres://postgres@owner/postgres
      TARGET_URL: postgres://postgres@provider/postgres
      PGPASSWORD: ${OWNER_PASSWORD}
      F2_TARGET_PASSWORD: ${PROVIDER_PASSWORD}
      F2_KEY_FILE: /keys/f2.key
    volumes:
      - ./f2-pg.yaml:/etc/f2-pg/f2-pg.yaml:ro
      - keys:/keys
    depends_on:
      owner: { condition: service_healthy }
      provider: { condition: service_healthy }
    healthcheck:
      test:
        [CMD, node, --eval, "fetch('http://127.0.0.1:9464/health').then((answer) => process.exit(answer.ok ? 0 : 1))"]
      interval: 30s
    ports:
      - 127.0.0.1:9464:9464
    init: true # reaps what a key or password command leaves behind
    restart: unless-stopped

volumes:
  keys:
