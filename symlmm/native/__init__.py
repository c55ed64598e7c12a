"""C text in, a callable library out: compiler, cache and loading. Knows no mathematics."""
