"""What the shell offers as a flag's value. Plugins are loaded only when Tab is pressed on one of their flags."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import redirect_stderr, redirect_stdout, suppress
from typing import TYPE_CHECKING, Any, TypeAlias

import click

if TYPE_CHECKING:
    from click.shell_completion import CompletionItem

    from stratci_sdk.capabilities import Capabilities

#: Given the flags so far and what is typed of the value, yields values with their descriptions.
_Source: TypeAlias = Callable[[Mapping[str, Any], str], Iterator[tuple[str, str]]]


def _make_completer(source: _Source) -> Callable[[click.Context, click.Parameter, str], list[CompletionItem]]:
    def complete_value(context: click.Context, _: click.Parameter, typed: str) -> list[CompletionItem]:
        from click.shell_completion import CompletionItem

        from stratci.rendering.plain import escape_unprintable

        return [
            CompletionItem(value, help=escape_unprintable(meaning) or None)
            for value, meaning in sorted(dict(source(context.params, typed)).items())
            if value.startswith(typed) and value.isprintable()
        ]

    return complete_value


@_make_completer
def complete_estimand(flags: Mapping[str, Any], typed: str) -> Iterator[tuple[str, str]]:
    from stratci_sdk.estimands import Estimand

    return ((choice.value, "") for choice in Estimand)


@_make_completer
def complete_alternative(flags: Mapping[str, Any], typed: str) -> Iterator[tuple[str, str]]:
    from stratci_sdk.request import Alternative

    return ((choice.value, "") for choice in Alternative)


@_make_completer
def complete_method(flags: Mapping[str, Any], typed: str) -> Iterator[tuple[str, str]]:
    from stratci_sdk.request import Request

    plugins = [
        p for p in _load_capabilities().plugins if p.kind == "method" and flags.get("estimand") in (None, p.estimand)
    ]
    plugins.sort(key=lambda plugin: plugin.estimand == Request.estimand)  # of two summaries, the later is shown
    return ((plugin.name, plugin.summary) for plugin in plugins)


@_make_completer
def complete_policy(flags: Mapping[str, Any], typed: str) -> Iterator[tuple[str, str]]:
    return ((plugin.name, plugin.summary) for plugin in _load_capabilities().plugins if plugin.kind == "missing-policy")


@_make_completer
def complete_option(flags: Mapping[str, Any], typed: str) -> Iterator[tuple[str, str]]:
    """Yield `NAME=` for each option of the chosen methods, or `NAME=VALUE` if its values are plugins."""
    from stratci.cli.terminal import parse_options
    from stratci.features.options import find_declared_options
    from stratci_sdk.errors import InputError
    from stratci_sdk.request import Request

    capabilities, assigned = _load_capabilities(), {}
    with suppress(InputError):
        assigned = parse_options(flags.get("options") or ())
    estimand = flags.get("estimand") or Request.estimand
    for method in flags.get("method") or [_get_default_method(estimand)]:
        declared = find_declared_options(method, estimand, flags.get("missing"), assigned, capabilities)
        for name, option in declared.items():
            plugins = [plugin for plugin in capabilities.plugins if plugin.kind == option.type]
            if name not in assigned:
                choices = [(f"{name}={plugin.name}", plugin.summary) for plugin in plugins]
                yield from choices or [(f"{name}=", option.help)]


def _get_default_method(estimand: str) -> str:
    """Return the default method of `estimand`, or "" if it is unknown."""
    from stratci_sdk.estimands import Estimand

    return next((choice.definition.default_method for choice in Estimand if choice == estimand), "")


def _load_capabilities() -> Capabilities:
    from stratci_sdk.registry import load_registry

    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):  # a plugin's chatter would reach the prompt
        return load_registry().get_capabilities()
