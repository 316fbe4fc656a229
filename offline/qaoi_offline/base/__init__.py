"""What every other layer uses: errors, progress, units, the timeline and files."""
