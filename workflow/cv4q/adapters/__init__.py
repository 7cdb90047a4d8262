"""Floor 3: from the results of other tools to the arguments of `cv4q.estimate`."""
