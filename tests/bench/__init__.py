"""The benchmark: our sidecars beside nginx, rathole and Aether's Go sidecar, under wrk."""
