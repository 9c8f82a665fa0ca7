# Build from the repository's root: docker build -f docker/postgres.Dockerfile -t f2-pg-postgres .
ARG POSTGRES_MAJOR=18

FROM node:22-bookworm-slim AS build
WORKDIR /app
COPY . .
RUN npm ci --ignore-scripts && npm run build
RUN mkdir /extension && node dist/cli/main.js install --extension --extension-dir /extension

FROM postgres:${POSTGRES_MAJOR}
ARG POSTGRES_MAJOR
COPY --from=build /extension/ /usr/share/postgresql/${POSTGRES_MAJOR}/extension/
