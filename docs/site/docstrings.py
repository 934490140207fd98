"""Shows what `help` shows: decorators complete some docstrings and signatures, which static analysis cannot see."""

import inspect
from typing import Any

import griffe

_COMPLETING_DECORATORS = {"public_api", "analysis_keywords"}


class CompletedAtImport(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if not func.docstring or not _COMPLETING_DECORATORS & {str(decorator.value) for decorator in func.decorators}:
            return
        imported = griffe.dynamic_import(func.path)
        func.docstring.value = inspect.getdoc(imported) or ""
        if "__signature__" in vars(imported):
            parameters = inspect.signature(imported).parameters.values()
            func.parameters = griffe.Parameters(*map(_convert_parameter, parameters))


def _convert_parameter(parameter: inspect.Parameter) -> griffe.Parameter:
    default = None if parameter.default is parameter.empty else repr(parameter.default)
    return griffe.Parameter(parameter.name, kind=griffe.ParameterKind[parameter.kind.name.lower()], default=default)
