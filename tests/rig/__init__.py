"""What the tests that run outside Cargo share: programs, ports and a private network. Linux only."""
