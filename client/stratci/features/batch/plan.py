"""Plans a batch: its items, the level of each, and what their intervals promise together."""

from collections.abc import Sequence
from dataclasses import replace
from decimal import ROUND_CEILING, Context
from itertools import product

from stratci.features.batch.items import Batch, Item
from stratci.features.batch.splitting import SplitSource
from stratci.features.options import adapt_to_method, refuse_unused_options
from stratci.rendering.numbers import format_level
from stratci.rendering.plain import format_count
from stratci_sdk.capabilities import Capabilities
from stratci_sdk.errors import InputError, make_unknown_name_error
from stratci_sdk.request import Request
from stratci_sdk.trial import Trial
from stratci_sdk.update import Notice

_SUBGROUP_NOTICE = Notice(
    "subgroups",
    "If --by makes subgroups, the guarantee needs a column that treatment cannot have affected, such as a baseline "
    "variable, chosen without seeing outcomes or arms.",
)


def plan_batch(
    split: SplitSource, template: Request, methods: Sequence[str], capabilities: Capabilities, *, simultaneous: bool
) -> Batch:
    """Return an item for each trial of `split` and each of `methods`.

    An item that cannot run still takes its share of alpha, so no level depends on which others fail.
    """
    check_plugin_names(template, methods, capabilities)
    pairs = list(product(split.parts, methods))
    level = compute_bonferroni_level(template, len(pairs)) if simultaneous else template.confidence
    adjusted = replace(template, confidence=level)
    items = [
        Item(number, part, method, build_item_request(adjusted, part.trial, method, capabilities))
        for number, (part, method) in enumerate(pairs, 1)
    ]
    if requests := [item.state for item in items if isinstance(item.state, Request)]:
        refuse_unused_options(template, requests, capabilities)
    notices = [describe_multiplicity(template, len(items), simultaneous=simultaneous), *split.notices]
    notices += [_SUBGROUP_NOTICE] if split.parts[0].by else []
    return Batch(template, simultaneous, level, items, tuple(notices), split.notices)


def build_item_request(
    template: Request, trial: Trial | InputError, method: str, capabilities: Capabilities
) -> Request | InputError:
    """Return `template` for `trial` and `method`, or the error that prevents that analysis."""
    if isinstance(trial, InputError):
        return trial
    try:
        return adapt_to_method(replace(template, trial=trial), method, capabilities)
    except InputError as error:
        return error


def check_plugin_names(template: Request, methods: Sequence[str], capabilities: Capabilities) -> None:
    installed_methods = [plugin.name for plugin in capabilities.plugins if plugin.estimand == template.estimand]
    for method in methods:
        if method not in installed_methods:
            raise make_unknown_name_error(f"{template.estimand} method", method, installed_methods, "method")
    policies = [plugin.name for plugin in capabilities.plugins if plugin.kind == "missing-policy"]
    if template.missing not in (None, *policies):
        raise make_unknown_name_error("missing-data policy", template.missing, policies, "missing")


_FLOAT_DIGITS = 15  # as in `float_to_fraction`


def compute_bonferroni_level(settings: Request, items: int) -> float:
    """Return the least confidence that a request can state whose alpha is at most that of `settings` over `items`."""
    exact = 1 - settings.alpha / items
    level = Context(_FLOAT_DIGITS, ROUND_CEILING).divide(exact.numerator, exact.denominator)
    if level == 1:
        raise InputError(f"too near 1 to be shared among {items:,} items; lower it", "confidence")
    return float(level)


def describe_multiplicity(settings: Request, items: int, *, simultaneous: bool) -> Notice:
    level, has_margin = format_level(settings.confidence), settings.margin is not None
    if not simultaneous:
        message = f"The intervals are not simultaneous: {level} is the confidence of each alone, not of all together."
        message += " Claims and P-values are not adjusted either." * has_margin
        return Notice("not-simultaneous", f"{message} --simultaneous adjusts for the number of items.")
    share = f"{float(settings.alpha)}/{items}"
    message = (
        f"The intervals are simultaneous, by Bonferroni over {format_count(items, 'item')}: each is at alpha {share}, "
        f"so all cover together at least {level} of the time, as far as each one's guarantee holds."
    )
    message += f" Claims are adjusted too. P-values are not: compare them with {share}." * has_margin
    return Notice("simultaneous", message)
