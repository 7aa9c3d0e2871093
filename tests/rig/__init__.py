"""What the benchmark and the soak share: programs, ports and a private network. Linux only."""
