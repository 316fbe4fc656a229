"""Policy -> threshold tables -> MicroPython modules -> bundle."""
