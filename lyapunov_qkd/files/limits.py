"""Sizes past which a file is refused. All are far above real use."""

MAX_YAML_BYTES = 16 * 2**20
MAX_YAML_DEPTH = 64
MAX_YAML_VALUES = 2_000_000  # with the copies that aliases make

MAX_FEEDER_BYTES = 256 * 2**20

MAX_TABLE_BYTES = 512 * 2**20  # for a workbook, once unpacked
MAX_TABLE_ROWS = 20_000_000
MAX_TABLE_COLUMNS = 2_000
MAX_TABLE_CELLS = 200_000_000
MAX_LINE_CHARACTERS = 1_000_000
MAX_TITLE_ROWS = 200  # how far down the header is looked for
MAX_TABLE_VALUE = 1e18  # in bit/s, bits, messages or kW
