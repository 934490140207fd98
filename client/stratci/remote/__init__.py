"""Analyses that run on a server.

`client.BaseClient` defines each RPC's request, how its responses are decoded and when it is retried. `Client` and
`AsyncClient` differ only in how they wait.
"""
