"""Shares the options among several methods: each gets those that it takes, and every option must reach one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from stratci_sdk.capabilities import Capabilities, OptionInfo
from stratci_sdk.errors import make_unknown_name_error
from stratci_sdk.plan import DEFAULT_POLICY
from stratci_sdk.request import Request


def adapt_to_method(request: Request, method: str, capabilities: Capabilities) -> Request:
    """Return `request` with `method`, and with only the options that it declares."""
    declared = _find_request_options(method, request, capabilities)
    options = {name: text for name, text in request.options.items() if name in declared}
    return replace(request, method=method, options=options)


def refuse_unused_options(template: Request, requests: Sequence[Request], capabilities: Capabilities) -> None:
    for name in template.options:
        if not any(name in request.options for request in requests):
            declared = {
                option
                for request in requests
                for option in _find_request_options(request.method, request, capabilities)
            }
            methods = " or ".join(dict.fromkeys(request.method for request in requests))
            raise make_unknown_name_error(f"{methods} option", name, declared, f"options.{name}")


def _find_request_options(method: str, request: Request, capabilities: Capabilities) -> dict[str, OptionInfo]:
    policy = request.missing or (DEFAULT_POLICY if request.trial.missing else None)
    return find_declared_options(method, request.estimand, policy, request.options, capabilities)


def find_declared_options(
    method: str, estimand: str, policy: str | None, values: Mapping[str, str], capabilities: Capabilities
) -> dict[str, OptionInfo]:
    """Return the options of `method`, of `policy`, and of each statistic or combiner that `values` choose."""
    plugins = {(p.kind, p.name): p for p in capabilities.plugins if p.estimand in (None, estimand)}
    chosen = [("method", method)]
    if policy:
        chosen.append(("missing-policy", policy))
    declared = {}
    for key in chosen:  # the list grows
        for option in plugins[key].options if key in plugins else ():
            declared[option.name] = option
            if (named := (option.type, values.get(option.name, option.default))) not in chosen:
                chosen.append(named)
    return declared
