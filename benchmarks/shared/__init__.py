"""Problems, peers and timers. Nothing here is run by itself."""
