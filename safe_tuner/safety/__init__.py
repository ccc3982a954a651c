"""Which gains are certified as safe."""
