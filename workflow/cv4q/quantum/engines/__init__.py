"""The simulators that stand in for a device."""
