"""The layout of an update, which the host takes from here too. See docs/internals/downlink.md."""

# A part is this head, up to DATA_BYTES of the update, and a tag: the start of an HMAC-SHA-256.
PART_FORMAT = 0xD1
PART_HEAD = ">BIHHH"  # Format, the update's number, this part's index, parts, KB of flash needed.
HEAD_BYTES, DATA_BYTES, TAG_BYTES = 11, 227, 12
PART_BYTES = 250  # Five whole credits.

KEY_FILE = "qaoi_key"

# How far the latest update has got, as each uplink says.
IDLE, RECEIVING, WAITING, ON_TRIAL, WENT_BACK, NO_ROOM, UNFIT = range(7)
PHASES = "idle receiving waiting on_trial went_back no_room unfit"
MOST_MAP_BYTES = 7  # Of the parts that the node holds after the first that it lacks.

# All of the plan that an update can change, besides its id and its tables.
NUMBERS = (
    "START_UNIX_S SLOT_S SLOTS BUCKET RATE_TOKENS RATE_SLOTS STEADY LOSS_IS_FREE PERIOD "
    "CHANNEL_STATES QUERY_STATES FALLBACK_PERIOD_S FALLBACK_SHIFTS SEEK_SLOTS LISTEN_BURST "
    "LISTEN_S DOUBT_HEARING DOUBT_DEAF PROBE_EVERY FAILURE_S FAILURE_BUDGET_S MESSAGE_BYTES "
    "SAMPLE_EVERY CREDITS READING_BYTES BACKLOG"
)

# Where a run of a table's entries comes from.
SENT, PAST, OLD_TABLE, NEW_TABLE = range(4)
