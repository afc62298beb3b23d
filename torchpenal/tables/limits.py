"""How large a table may be. The guide to tables states the same figures."""

FILE_BYTES = 1_000_000_000  # For a workbook, once unpacked.
PACKING_RATIO = 200  # Real workbooks unpack to about 10 times their size.
LINE_CHARACTERS = 10_000_000
ROWS = 10_000_000
COLUMNS = 20_000
CELLS = 100_000_000
CATEGORIES = 10_000  # In one column.
FEATURES = 100_000
FEATURE_VALUES = 1_000_000_000  # Rows times features, which is 4 GB of float32.


def check(found: int, limit: int, what: str, advice: str) -> None:
    """Refuse a count past its limit."""
    if found > limit:
        raise ValueError(f"{what}: {found:,} is past the limit of {limit:,}. {advice}.")
