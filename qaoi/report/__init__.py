"""`qaoi report`: one HTML page that says what a scenario's policy achieves, and how."""
