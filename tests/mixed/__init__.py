"""Released sidecars and gateways work with new ones, in every mix."""
