"""Parses the objects that enclose saved results into dataclasses, whose types msgspec validates."""

from dataclasses import dataclass, field, fields
from typing import Any, TypeAlias, TypeVar

import msgspec

from stratci_sdk.errors import InputError
from stratci_wire import inference_pb2 as pb
from stratci_wire.convert import reject_duplicate_fields

JsonObject: TypeAlias = dict[str, Any]
_Schema = TypeVar("_Schema", bound="SavedObject")

#: Of the errors that concern a whole batch or table, only this many are reported.
MAX_REPORTED_ERRORS = 5


@dataclass(frozen=True)
class SavedObject:
    #: The names that the file has and the schema lacks, which a later version may have added.
    unknown_fields: tuple[str, ...] = field(default=(), kw_only=True)


def list_field_names(*schemas: type[SavedObject]) -> list[str]:
    return [member.name for schema in schemas for member in fields(schema) if member.name != "unknown_fields"]


def parse_object(document: object, schema: type[_Schema], *related: type[SavedObject]) -> _Schema:
    """Return `document` as a `schema`. Raise `InputError` if a field is absent, repeated or of the wrong type.

    A field of a result or of the `related` schemas is rejected too: it would look verified, and would not be.
    """
    if not isinstance(document, dict):
        raise InputError(f"expected an object, not {document!r:.40}")
    reject_duplicate_fields(document)
    expected = list_field_names(schema)
    unknown = tuple(name for name in document if name not in expected)
    if misplaced := {*list_field_names(*related), *pb.Update.DESCRIPTOR.fields_by_name}.intersection(unknown):
        raise InputError("is not a field of this object", min(misplaced))
    values = {name: document[name] for name in expected if name in document}
    try:
        return msgspec.convert(values | {"unknown_fields": unknown}, schema)
    except (msgspec.ValidationError, UnicodeEncodeError) as error:  # the latter for a lone surrogate
        raise InputError(str(error)) from None
