"""One adapter per solver. Each returns a `Contender`, or raises `Unavailable`."""
