"""Sizes past which qjax refuses at once, before it spends memory. docs/limits.md lists them for users."""

MAX_BLOCK_ORDER = 1_000
MAX_THRESHOLD = 10_000
MAX_STATES = 500_000
MAX_TAGGED_STATES = 4_000_000
MAX_POINTS_IN_MEMORY = 200_000_000
MAX_SWEEP_POINTS = 10**11
MAX_STUDY_FILE_BYTES = 8 * 2**20
MAX_POINTS_FILE_BYTES = 2**30
MAX_FITTED_ORDER = 200
