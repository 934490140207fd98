"""Runs a simulation over one `Simulate` RPC, which is retried if it fails."""

from collections.abc import Generator

from stratci.remote.client import Client, PreparedRpc
from stratci.remote.messages import wrap_decode_errors
from stratci.remote.resumption import check_same_plugins
from stratci.remote.retries import RetryBudget
from stratci_sdk.simulation import Simulation, SimulationUpdate
from stratci_wire import inference_pb2 as pb
from stratci_wire.simulation import progress_from_message, simulation_to_message


def simulate_remotely(simulation: Simulation, client: Client) -> Generator[SimulationUpdate, None, None]:
    """Yield the updates of `simulation`. A retry restarts it, and is hidden until it has passed the first attempt."""
    retry_budget = RetryBudget(client._retry_seconds)
    delivered: SimulationUpdate | None = None

    def decode_response(response: pb.SimulateResponse) -> SimulationUpdate | None:
        nonlocal delivered
        with wrap_decode_errors():
            update = progress_from_message(response, simulation)
        for previous, current in zip(delivered.summaries if delivered else (), update.summaries, strict=False):
            check_same_plugins(previous.plugins, current.plugins)
        if delivered and update.done <= delivered.done:
            return None
        retry_budget.reset_budget()
        return (delivered := update)

    def is_finished() -> bool:
        return delivered is not None and delivered.finished

    rpc = PreparedRpc(
        "Simulate", simulation_to_message(simulation), decode_response, retry_budget.compute_backoff, is_finished
    )
    yield from client._call_streaming(rpc)
