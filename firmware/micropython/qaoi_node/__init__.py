"""What runs on the board. It imports nothing of the host."""
