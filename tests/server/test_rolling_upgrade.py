"""Two real servers behind a balancer that knows only TCP."""

import socket
import socketserver
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest

from stratci import Client, Trial
from tests.server.calls import CASE_STUDY, make_request, open_stub
from tests.server.running import TIMEOUT_SECONDS, install_scripted_methods, start_server, wait_until


def copy_bytes(source, sink):
    with suppress(OSError):
        while data := source.recv(2**16):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)


@contextmanager
def start_balancer(*servers):
    """Joins each connection to the first server that accepts it."""

    class Forward(socketserver.BaseRequestHandler):
        def handle(self):
            for server in servers:
                host, port = server.address.split(":")
                with suppress(ConnectionError), socket.create_connection((host, int(port))) as replica:
                    for end in (replica, self.request):
                        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=copy_bytes, args=(self.request, replica), daemon=True).start()
                    copy_bytes(replica, self.request)
                    return

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Forward) as listener:
        listener.daemon_threads = True
        threading.Thread(target=listener.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"127.0.0.1:{listener.server_address[1]}"
        finally:
            listener.shutdown()


@pytest.mark.slow
def test_connected_clients_move_to_the_new_replica_while_an_open_call_finishes_on_the_old(tmp_path):
    directories, gate, trial = [tmp_path / "old", tmp_path / "new"], tmp_path / "gate", Trial.from_counts(CASE_STUDY)
    for directory in directories:
        directory.mkdir()
    install_scripted_methods(directories[0])  # so the open call cannot finish anywhere else
    gate.write_text("x")
    with (
        start_server(directories[0], workers=2, flags=["--grace", 600]) as old,
        start_server(directories[1]) as new,
        start_balancer(old, new) as address,
        open_stub(address) as generated_stub,
        Client(address) as client,
        ThreadPoolExecutor(1) as thread,
    ):
        open_call = generated_stub.StreamInterval(make_request(method="staged", options={"gate": str(gate)}))
        next(open_call)
        assert client.interval(trial, method="wald").settled

        def call_until_moved():
            while len(new.read_log("call")) < 3:
                assert client.interval(trial, method="wald").settled

        steady_calls = thread.submit(call_until_moved)
        old.process.terminate()
        steady_calls.result(TIMEOUT_SECONDS)
        assert generated_stub.ComputeInterval(make_request(), metadata=[("x-request-id", "stock")]).settled
        wait_until(lambda: "stock" in {record["request_id"] for record in new.read_log("call")})
        assert old.process.poll() is None
        gate.write_text("xxxx")
        assert list(open_call)[-1].settled
        assert old.process.wait(TIMEOUT_SECONDS) == 0
