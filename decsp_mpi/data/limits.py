"""Sizes past which a file is refused. docs/data.md states them."""

LINE_LENGTH = 1 << 24
FEATURES = 1 << 25
CLASSES = 1000
TABLE_COLUMNS = 100_000
CATEGORIES = 1000
ONE_HOT_WIDTH = 100_000
SYNTHETIC_ENTRIES = 10**9
DOWNLOAD_BYTES = 1 << 30
UNPACKED_BYTES = 256 << 20  # A file may unpack to this much, or to the next line's multiple of its size.
UNPACKED_RATIO = 1000
WHOLE_BYTES = 2 << 30  # for what cannot be read a block at a time
SHEET_ROWS = 1 << 20
