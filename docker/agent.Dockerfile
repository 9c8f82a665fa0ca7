# Build from the repository's root: docker build -f docker/agent.Dockerfile -t f2-pg .
FROM node:22-bookworm-slim AS build
WORKDIR /app
COPY . .
RUN npm ci --ignore-scripts && npm run build && npm prune --omit=dev --ignore-scripts

FROM node:22-bookworm-slim AS agent
# A pg_dump for each supported server, from the PostgreSQL project's repository. f2-pg takes the oldest that fits.
RUN apt-get update && apt-get install --yes --no-install-recommends ca-certificates postgresql-common \
  && /usr/share/postgresql-common/pgdg/apt.postgresql.org.sh -y \
  && apt-get install --yes --no-install-recommends $(seq --format postgresql-client-%g 13 18) \
  && rm -rf /var/lib/apt/lists/*
ENV PATH=$PATH:/usr/lib/postgresql/13/bin:/usr/lib/postgresql/14/bin:/usr/lib/postgresql/15/bin
ENV PATH=$PATH:/usr/lib/postgresql/16/bin:/usr/lib/postgresql/17/bin:/usr/lib/postgresql/18/bin
COPY --from=build /app/package.json /app/
COPY --from=build /app/node_modules /app/node_modules
COPY --from=build /app/dist /app/dist
COPY --from=build /app/sql /app/sql
COPY --from=build /app/migrations /app/migrations
RUN ln -s /app/dist/cli/main.js /usr/local/bin/f2-pg && install -d -o node -g node -m 700 /keys
# The image's own unprivileged user, by number so that Kubernetes can check runAsNonRoot.
USER 1000:1000
WORKDIR /home/node
ENTRYPOINT ["f2-pg"]
CMD ["schedule", "--config", "/etc/f2-pg/f2-pg.yaml"]
