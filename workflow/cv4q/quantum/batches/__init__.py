"""Instances on their way to a device, and the shots that come back."""
