"""Planning, in layers that each import only those before: base, inputs, site and solver."""
