"""One elastic net under several sets of row weights, which are fitted together."""
