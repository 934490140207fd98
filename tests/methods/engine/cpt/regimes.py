"""Limits under which a small stratum takes the algorithms of a larger one."""

import math
from dataclasses import replace
from typing import NamedTuple

from stratci_methods.engine.cpt.estimate_curve import CurveLimits
from stratci_methods.engine.cpt.screen import SelbergScreen


class Regime(NamedTuple):
    limits: CurveLimits
    #: Replaces the estimated cost of a screen: 0 always screens, and infinity never does.
    screen_microseconds: float | None = None

    def install(self, monkeypatch):
        """Apply `screen_microseconds`, and return `limits`."""
        if self.screen_microseconds is not None:
            monkeypatch.setattr(SelbergScreen, "estimate_microseconds", lambda *_: self.screen_microseconds)
        return self.limits


_LARGER = CurveLimits(max_enumerated=0, max_expanded=0)
CERTIFIED = replace(_LARGER, max_screen_only=0)

LISTED = {
    "default": Regime(CurveLimits()),
    "summed": Regime(CurveLimits(max_expanded=0)),
    "expanded, except small P-values": Regime(CurveLimits(max_enumerated=0, min_error_multiple=1e10)),
    "screened": Regime(_LARGER, 0.0),
    "screened again": Regime(replace(_LARGER, rescreen_microseconds=0), 0.0),
    "certified and summed": Regime(CERTIFIED, math.inf),
    "certified and screened": Regime(replace(CERTIFIED, effects_per_batch=16), 0.0),
}
UNLISTED = {
    "guesses summed": Regime(replace(CERTIFIED, max_listed=0)),
    "guesses bounded": Regime(replace(CERTIFIED, max_listed=0, max_sum_microseconds=0)),
}
