"""Floor 3: all of `cv4q.Batch`, which takes instances to a device and brings their shots back."""
