"""Virtual board; emulated channel, queries and energy; verdict."""
