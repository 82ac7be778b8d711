"""What the tests share: projects on disk, simulated granules, and servers on loopback."""
