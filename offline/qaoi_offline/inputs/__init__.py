"""Tables, times, coordinates and skylines, as people and their tools write them."""
