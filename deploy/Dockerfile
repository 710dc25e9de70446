# Built from the top of the repository, after `cargo build --release`. The last stage is the server,
# the runner and the command line; the other two are for compose.yml.
ARG BASE=debian:12-slim

FROM ${BASE} AS base
COPY deploy/need deploy/start-postgres /usr/local/bin/

FROM base AS database
RUN need postgresql-15 && install -d -o postgres -m 700 /database
USER postgres
VOLUME /database
STOPSIGNAL SIGINT
CMD ["start-postgres"]

FROM base AS balancer
RUN need haproxy
USER haproxy
CMD ["haproxy", "-db", "-f", "/etc/haproxy/haproxy.cfg"]

FROM base AS pipeline
RUN need ca-certificates git openssh-client \
 && useradd --uid 8153 --create-home pipeline && install -d -o pipeline -m 700 /shared
COPY target/release/pipeline /usr/local/bin/
USER pipeline
WORKDIR /home/pipeline
EXPOSE 8153
ENTRYPOINT ["pipeline"]
CMD ["server", "--listen", "0.0.0.0:8153"]
