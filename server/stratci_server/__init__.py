"""The gRPC server. It computes no interval: it validates a request, submits it to a worker and forwards the updates.

lifecycle, settings, addresses   start, listen and shut down
access, admission, calls         authenticate a client, and limit the concurrent RPCs
statuses, health, logs, metrics  report on RPCs and on the server
servicer, limits                 decode and validate a request
batch, simulation                run batches and simulations within one `BatchQuota`
pool                             run an analysis in a worker process

This process runs no plugin code, so no plugin can stop it from responding. For `Simulate`, the workers draw the trials
too, and the RPC's thread sums the scores.
"""
