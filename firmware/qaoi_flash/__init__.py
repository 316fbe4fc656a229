"""Bundle -> board, through mpremote."""
