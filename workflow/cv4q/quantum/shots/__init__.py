"""From what a device returns, through bits, to each term's mean in each instance."""
