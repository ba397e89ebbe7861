"""Hard limits on input, each set well above real use."""

MAX_RECORD_BYTES = 1 << 20
MAX_REQUEST_BYTES = 64 << 20
MAX_REQUEST_RECORDS = 500_000
# Parsing costs by the value, and most for a list or an object, of which a frame has three.
MAX_REQUEST_VALUES = MAX_REQUEST_BYTES // 4
MAX_REQUEST_CONTAINERS = 4 * MAX_REQUEST_RECORDS
MAX_REJECTS_LISTED = 1000
MAX_CELLS = 2048
MAX_PROBES = 1024
MAX_ID_LENGTH = 256
MAX_NESTING = 32
MAX_SAMPLES = 4096

MAX_COLUMNS = 16_384
MAX_ARCHIVE_MEMBERS = 10_000
# A log packs about 25 to 1, and one of a parked vehicle a few hundred to 1. Deflate ends at 1,032.
MAX_UNPACKED_RATIO = 800
MAX_UNPACKED_BYTES = 256 << 30
# What must be held whole: a bench table, or a workbook's text and styles.
MAX_HELD_BYTES = 256 << 20
MAX_JSON_TABLE_BYTES = 64 << 20
# A spreadsheet's rows. Saved as text, it may end in as many empty lines.
MAX_SHEET_ROWS = 1 << 20
MAX_STYLE_TAGS = 150_000

# 2005-01-01. A gateway whose clock was never set reports 1970, 1980 (GPS) or 2000.
EARLIEST_TIME_S = 1_104_537_600.0
# A day, so that local time sent as UTC is still taken from any zone.
MAX_AHEAD_S = 86_400.0
