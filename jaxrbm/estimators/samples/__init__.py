"""How a batch of paths becomes samples of the outputs, and those become sums."""
