FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN make build && mkdir -p /image/var/lib/authd /image/tmp && chmod 700 /image/var/lib/authd

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build --chown=65532:65532 /image/ /
COPY --from=build /src/bin/authd /usr/bin/authd
USER 65532:65532
VOLUME /var/lib/authd
EXPOSE 8080 8200 8201
ENTRYPOINT ["/usr/bin/authd"]
CMD ["server", "-config=/etc/authd"]
