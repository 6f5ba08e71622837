"""How a method is run: the driver, backends, devices, checkpoints and progress."""
