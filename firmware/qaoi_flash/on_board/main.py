# Starts the qaoi node.

try:
    from qaoi_boot import activate
except ImportError:
    pass  # `mpremote mip install` put the node in lib/, where import finds it.
else:
    activate()

from qaoi_node import app

app.main()
