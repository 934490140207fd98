"""What the server and its clients share: the generated messages, and their conversion to and from the SDK's types."""

MAX_REQUEST_BYTES = 4 * 2**20
