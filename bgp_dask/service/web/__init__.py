"""The service's HTTP interface: its routes, request and response bodies, and middleware."""
