"""Floor 2: circuits, noise, observables, engines and the surrogate."""
