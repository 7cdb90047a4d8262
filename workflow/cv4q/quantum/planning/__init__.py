"""What a precision will cost on a device."""
