"""The soak: checked traffic while gateways and backends are killed and configurations reloaded."""
