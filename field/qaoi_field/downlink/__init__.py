"""Bundle -> downlink: an update, its signed parts, which of them to send, and where."""
