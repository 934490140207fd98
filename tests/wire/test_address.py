import pytest

from stratci_sdk import InputError
from stratci_wire.address import Address


@pytest.mark.parametrize(
    ("text", "is_loopback"),
    [
        ("127.0.0.1:50051", True),
        ("127.1.2.3:0", True),
        ("[::1]:65535", True),
        ("LocalHost:1", True),
        ("0.0.0.0:1", False),
        ("[::]:1", False),
        ("stats.example:1", False),
    ],
)
def test_an_address_is_read_and_printed(text, is_loopback):
    address = Address.parse(text, "server")
    assert (str(address), address.is_loopback) == (text.lower(), is_loopback)


@pytest.mark.parametrize("text", ["", "localhost", ":1", "50051", 50051, "::1:1", "a:65536", "a:-1", "http://a:1"])
def test_anything_else_is_refused_with_an_example(text):
    with pytest.raises(InputError, match=r"server: must be HOST:PORT, such as 127\.0\.0\.1:50051"):
        Address.parse(text, "server")
