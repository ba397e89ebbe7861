import json

from hypothesis import given, settings
from hypothesis import strategies as st

from packwatch.web import records

TEXT = st.text('"\\,[]{}a\né', max_size=6)
VALUES = st.recursive(
    st.none() | st.integers() | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=8,
)


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(st.lists(VALUES, max_size=5), st.sampled_from([None, 2]))
def test_an_array_is_split_where_a_parser_would_split_it(items, indent):
    found = records.split_records(json.dumps(items, indent=indent).encode())
    assert list(map(json.loads, found)) == items


def test_text_and_nesting_carry_over_from_one_piece_of_the_scan_to_the_next():
    items = [{"a": "],[" * 500_000}, [[1, 2]] * 200_000, 7]
    assert list(map(json.loads, records.split_records(json.dumps(items).encode()))) == items
