"""The exceptions of the SDK, and those that only a client can raise."""

from stratci_sdk.errors import InputError, PluginError, StratciError

__all__ = ["AccessDenied", "InputError", "PluginError", "ServerUnavailable", "StratciError"]


class ServerUnavailable(StratciError):
    """The server cannot be reached, is busy or was replaced midway. The same request may succeed later."""


class AccessDenied(StratciError):
    """The server refuses the caller, or its certificate cannot be trusted. A retry needs other credentials."""
