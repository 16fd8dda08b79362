# Traefik asks authd about every request. This is dynamic configuration, for the file provider.
http:
  routers:
    api:
      rule: PathPrefix(`/`)
      middlewares: [authd]
      service: backend

  middlewares:
    authd:
      forwardAuth:
        address: http://127.0.0.1:8081/forward-auth
        # With true, a peer that Traefik trusts could state another path than the one that it asks for.
        trustForwardHeader: false
        # Traefik removes the client's copy of each of these. authd returns neither of the last two.
        authResponseHeaders: [X-Authd-User, X-Authd-Namespace, X-Authd-Roles, Authorization, X-API-Key]

  services:
    backend:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:9000
