"""The SDK's types for a trial's counts, which `stratci` exports too."""

from stratci_sdk.trial import Stratum, Trial

__all__ = ["Stratum", "Trial"]
