"""The serial conversation between host and board. docs/internals/protocol.md describes it."""
