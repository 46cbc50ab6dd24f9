"""One type for each column, so that a value reads the same whichever file holds it."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from econml_cqc._rows.segments import Segment

_NUMBERS, _DECIMALS, _TEXT, _BYTES = "numbers", "decimals", "text", "bytes"
_MOST_DIGITS = 76
"""Of an Arrow decimal."""


@dataclass(frozen=True)
class CommonType:
    argument: str
    """The first that names the column."""
    values: pa.DataType
    is_id: bool
    """Whether the values only tell units apart, so that no two may be merged by rounding."""
    mixed_precision: bool
    """Whether some files hold single precision, and others double."""

    def convert(self, column: pa.ChunkedArray, declared: pa.DataType, ordered: bool) -> pa.Array:
        """`ordered` says whether the order of a category's levels can be trusted."""
        array = column.combine_chunks()
        if not pa.types.is_dictionary(declared):
            return self._convert_values(array)
        if not pa.types.is_dictionary(array.type):
            return self._convert_values(array).dictionary_encode()
        levels = self._convert_values(array.dictionary)
        if levels.null_count or len(levels.unique()) < len(levels):
            return levels.take(array.indices).dictionary_encode()  # pandas refuses such levels
        indices = array.indices.cast(pa.int32())
        return pa.DictionaryArray.from_arrays(indices, levels, ordered=ordered and declared.ordered)

    def _convert_values(self, array: pa.Array) -> pa.Array:
        if isinstance(array, pa.ExtensionArray):
            array = array.storage
        array = array.cast(self.values, safe=self.is_id or not pa.types.is_floating(self.values))
        if pa.types.is_decimal(self.values):
            # Through text, 9.99 becomes the double nearest to it, whatever the decimal's scale.
            text = array.cast(pa.string())
            return text if self.is_id else text.cast(pa.float64())
        if self.mixed_precision:
            # 9.99 in single and in double precision differ, which would split a tie in two. Both
            # become the shortest decimal that rounds to the single. Whole numbers stay exact.
            shortest = array.cast(pa.float32(), safe=False).cast(pa.string()).cast(pa.float64())
            return pc.if_else(pc.equal(pc.floor(array), array), array, shortest)
        return array


def common_type(segments: list[Segment], column: str, argument: str, is_id: bool) -> CommonType:
    """Every segment must have the column, with one kind of value."""
    first_with: dict[pa.DataType, str] = {}
    for segment in segments:
        if column not in segment.types:
            raise ValueError(
                f"{argument} names the column {column!r}, which {segment.name} lacks. It has "
                f"{', '.join(map(repr, segment.types))}. Correct the name, or add the column."
            )
        if not pa.types.is_null(_value_type(segment.types[column])):
            first_with.setdefault(segment.types[column], segment.name)
    by_kind = {_kind(type_): name for type_, name in first_with.items()}
    if len(by_kind) > 1:
        (kind, name), (other_kind, other) = list(by_kind.items())[:2]
        raise ValueError(
            f"{argument} column {column!r} holds {kind} in {name}, but {other_kind} in "
            f"{other}. Write it with one type throughout."
        )
    types = {_value_type(type_) for type_ in first_with}
    if any(map(pa.types.is_nested, types)):
        ((kind, name),) = by_kind.items()
        raise ValueError(
            f"{argument} column {column!r} holds {kind} in {name}. Give each row one number or "
            "one label: write each part as a column of its own."
        )
    return CommonType(argument, _widest(types), is_id, {pa.float32(), pa.float64()} <= types)


def _value_type(type_: pa.DataType) -> pa.DataType:
    type_ = type_.value_type if pa.types.is_dictionary(type_) else type_
    return type_.storage_type if isinstance(type_, pa.BaseExtensionType) else type_


def _kind(type_: pa.DataType) -> str:
    values = _value_type(type_)
    if pa.types.is_dictionary(type_) and type_.ordered:
        return f"ordered {_kind(values)}"
    # pandas writes integers as doubles in a file where one is missing.
    if pa.types.is_integer(values) or values in (pa.float32(), pa.float64()):
        return _NUMBERS
    if pa.types.is_decimal(values):
        return _DECIMALS
    if values in (pa.string(), pa.large_string(), pa.string_view()):
        return _TEXT
    return _BYTES if values in (pa.binary(), pa.large_binary(), pa.binary_view()) else str(values)


def _widest(types: set[pa.DataType]) -> pa.DataType:
    """Of types of one kind."""
    if not types:
        return pa.float64()
    some = next(iter(types))
    if _kind(some) == _DECIMALS:
        return pa.decimal256(_MOST_DIGITS, max(type_.scale for type_ in types))
    if _kind(some) != _NUMBERS or len(types) == 1:
        # Arrow has few routines for its view types.
        return {_TEXT: pa.large_string(), _BYTES: pa.large_binary()}.get(_kind(some), some)
    if all(map(pa.types.is_integer, types)):
        return pa.uint64() if pa.uint64() in types else pa.int64()
    return pa.float64()
